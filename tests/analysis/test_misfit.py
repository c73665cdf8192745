"""A result whose cost is far too large for its statistics says so when printed."""

import jax
import numpy as np
import pytest

import vqc
from vqc._core.misfit import verdict_notes

ONE = vqc.Diagonal(1.0)


def analysis(values, penalty=None, unit=1.0):
    errors = vqc.Diagonal(unit**2)
    seen = vqc.Observations(unit * np.array(values), None, errors, penalty)
    return vqc.analyse(vqc.Background(np.zeros(len(values)), errors) + seen)


@pytest.mark.slow
@pytest.mark.parametrize(
    "result",
    [
        lambda y: analysis([y]),
        lambda y: vqc.Cycling(lambda x: x, ONE, ONE).run(np.zeros(1), [[y]]),
        lambda y: vqc.retrieve([[y]] + [[0.0]] * 99, lambda x: x, [0.0], ONE, ONE),
        lambda y: vqc.analyse_field(vqc.kernels.Gaussian(1.0), [0.0], [y], 1.0),
    ],
    ids=["analysis", "cycles", "retrievals", "field"],
)
def test_one_observation_is_enough(result):
    assert "far above" in str(result(10.0))  # 7 sds of the innovation
    assert "2J/N is" not in str(result(4.0))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_penalty_s_constant_and_one_rejection_are_allowed_for(unit):
    penalty = vqc.GrossError(0.01, 1e-3 / unit)
    assert "far above" not in str(analysis([0.0, 1.0, 999.0], penalty, unit))
    assert "100% of the" in str(analysis([999.0] * 3, penalty, unit))
    assert "far above" in str(analysis([7.0, -7.0, 7.0], vqc.GrossError(1e-9, 1e-3 / unit), unit))


@pytest.mark.parametrize(
    "penalty, draw",
    [
        (vqc.Gaussian(), lambda rng, shape: rng.normal(size=shape)),
        (vqc.Laplace(), lambda rng, shape: rng.laplace(0, 0.5**0.5, shape)),
        (vqc.StudentT(2.0), lambda rng, shape: rng.standard_t(2, shape)),
    ],
)
def test_right_statistics_are_almost_never_remarked_on(penalty, draw, rng):
    errors = draw(rng, (2000, 200))
    judge = jax.jit(lambda d: (penalty(d, 1.0), penalty.p_gross(d, 1.0) > 0.5))
    remarks = 0
    for cost, gross in zip(*map(np.asarray, judge(errors)), strict=True):
        for count in (1, 5, 30, 200):
            counts = {"observations": count, "rejected": gross[:count].sum()}
            remarks += "far above" in "".join(verdict_notes(counts, 2 * cost[:count].mean()))
    assert remarks <= 8  # in 8,000
