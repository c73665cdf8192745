"""What `vqc.fit` takes: mapped files and histogram objects, and what it refuses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vqc
from tests.histograms.decays import EDGES, MEAN, START, TRUTH, decay, fit_decay, level
from vqc.tuning import Fixed, Positive


def test_another_batch_does_not_compile_again(rng, compilations, tmp_path):
    counts = rng.poisson(MEAN, (2, 4500, 40))
    np.save(tmp_path / "counts.npy", np.asfortranarray(counts.astype(">u2")))
    first = fit_decay(counts[1, 7])
    done = []
    with compilations() as seen:
        mapped = np.load(tmp_path / "counts.npy", mmap_mode="r")
        start = START | {"floor": Positive(11)}
        fit = fit_decay(mapped, start, progress=lambda *x: done.append(x))
        assert fit_decay(counts[0, :0]).status.shape == (0,)
    assert not seen and done[-1] == ("Fitting", 9000, 9000)
    assert fit.deviance[1, 7] == pytest.approx(first.deviance)


@pytest.mark.parametrize("mode", ["r+", "c"])
def test_changes_to_a_mapped_file_survive_a_fit(mode, tmp_path):
    np.save(tmp_path / "counts.npy", np.zeros((500, 40)))
    mapped = np.load(tmp_path / "counts.npy", mmap_mode=mode)
    mapped[:] = MEAN.round()
    assert fit_decay(mapped[100:]).converged.all()
    assert (mapped == MEAN.round()[None]).all()


def with_numpy(p, t):
    return p["height"] * np.exp(-t / p["lifetime"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": with_numpy}, r"test_fitting_inputs.py, line \d+.*jax.numpy for numpy"),
        ({"model": lambda p, t: p["rate"] * t}, "parameter 'rate'.*floor, height, lifetime"),
        ({"model": lambda p, t: t[1:]}, r"must return that shape. It returns \(39,\)"),
        ({"model": lambda p, x, y: x}, "missing 1 required positional argument"),
        ({"model": lambda p, t: None}, "must return an array"),
        ({"edges": EDGES[1:]}, "one more edge"),
        ({"edges": None}, "needs its `edges`"),
        ({"edges": EDGES[::-1]}, "must rise"),
        ({"edges": np.append(EDGES[:-1], np.inf)}, "must be finite"),
        ({"edges": np.tile(EDGES, (2, 1))}, r"edges has shape \(2, 41\)"),
        ({"range": (2, 1)}, "must rise"),
        ({"edges": EDGES / 7 + 1e5, "counts": np.ones(40), "dtype": "f4"}, "float32"),
        ({"counts": MEAN / MEAN.sum()}, "not whole numbers.*variances.*`fractional_counts`"),
        ({"counts": [[1, 2], [3]]}, "differ in length"),
        ({"counts": ["a"] * 40}, "real numbers"),
        ({"start": START | {"floor": np.ones(2)}}, r"start of floor has shape \(2,\)"),
        ({"start": START | {"floor": Positive(0.0)}}, "floor starts at 0"),
        ({"start": dict.fromkeys(START, Fixed(1.0))}, "nothing to fit"),
        ({"mask": np.arange(40)}, "mask must be true"),
        ({"variances": np.ones(39)}, r"variances has shape \(39,\)"),
        ({"criterion": "least-squares"}, "Give `variances`"),
        ({"criterion": "chi2"}, "one of poisson"),
        ({"shared": "life"}, "names 'life'"),
        ({"intervals": 95}, "a confidence"),
        ({"integrate": "simpson"}, "`integrate` must be"),
    ],
)
def test_bad_input(change, message):
    given = {"model": decay, "start": START, "counts": np.ones((3, 40)), "edges": EDGES}
    with pytest.raises(vqc.InputError, match=message):
        vqc.fit(**given | change)


def test_histogram_objects(rng, tmp_path):
    import hist
    import uproot

    times, weights, run = (
        rng.uniform(0, 10, 900),
        rng.uniform(1, 9, 900),
        rng.choice(["a", "b"], 900),
    )
    whole = hist.Hist.new.Var(EDGES).StrCat(["b", "a"]).Weight().fill(times, run, weight=weights)
    with uproot.recreate(tmp_path / "runs.root") as file:
        file["b"], file["a"] = whole[:, "b"], whole[:, "a"]
    with uproot.open(tmp_path / "runs.root") as file:
        fits = [vqc.fit(level, {"level": 1.0}, x) for x in (whole, [file["b"], file["a"]])]
    for fit in fits:
        own = [weights[run == name] for name in "ba"]
        assert_allclose(fit.parameters["level"], [x.sum() / 10 for x in own], rtol=0.02)
        assert_allclose(fit.standard_errors["level"], [np.sqrt(x @ x) / 10 for x in own], rtol=0.05)
    for histogram, message in [
        (hist.Hist.new.Var(EDGES).Double().fill(times, weight=weights), "Weight storage"),
        (hist.Hist.new.StrCat(["a", "b"]).Double().fill(run), "only axes of categories"),
    ]:
        with pytest.raises(vqc.InputError, match=message):
            vqc.fit(level, {"level": 1.0}, histogram)


def test_a_profile_is_not_fitted_as_counts():
    import hist

    profile = hist.Hist.new.Var(EDGES).Mean().fill(np.arange(400) / 40, sample=np.arange(400))
    with pytest.raises(vqc.InputError, match=r"holds means.*'barwell'"):
        vqc.fit(level, {"level": 1.0}, profile, criterion="barwell")


def test_counts_need_be_whole_only_where_they_are_fitted_and_only_to_rounding():
    counts = np.tile(MEAN.round() / 49 * 49, (9000, 1))
    counts[-1, 3] += 0.5
    with pytest.raises(vqc.InputError, match="not whole"):
        vqc.fit(level, {"level": 1.0}, counts, EDGES)
    assert vqc.fit(level, {"level": 1.0}, counts, EDGES, mask=np.arange(40) != 3).converged.all()
    fit = fit_decay(MEAN, fractional_counts=True)
    assert fit.parameters == pytest.approx(TRUTH, rel=1e-4) and fit.deviance < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("entries", [4, 200])
def test_a_profile_s_means_are_not_multiplied_by_the_width(entries, rng):
    import hist

    x, group = rng.uniform(0, 10, (400, 40 * entries)), np.arange(400).repeat(40 * entries)
    profile = hist.Hist.new.IntCat(range(400)).Var(EDGES).Mean()
    profile.fill(group, x.ravel(), sample=rng.normal(x**2 - 5, 5 + x / 2).ravel())
    fit = vqc.fit(vqc.shapes.Polynomial(2), None, profile)
    assert fit.converged.all() and np.mean(fit.p_value < 0.05) < 0.12
    for name, truth in {"c0": -5, "c1": 0, "c2": 1}.items():
        pulls = (fit.parameters[name] - truth) / fit.standard_errors[name]
        assert abs(pulls.mean()) < 0.15 and pulls.std() == pytest.approx(1, abs=0.15)
    assert_allclose(fit.expected_counts().mean(0), np.diff(EDGES**3 / 3) * 4 - 5, atol=0.3)
    assert fit.plot().axes[0].get_ylabel() == "Mean"
