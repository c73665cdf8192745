"""Results print as short tables, draw themselves, and convert to pandas and xarray."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import vqc
from vqc.tuning import Fixed, Positive

EDGES = np.linspace(0, 4, 9)
R, GROSS = vqc.Diagonal(1.0), vqc.GrossError(0.05, 0.01)


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("agg")
    with pyplot.rc_context({"figure.dpi": 40}):  # which draws sooner
        yield
    pyplot.close("all")


def shows(result):
    """Its text, once that and its HTML are known to be short and to come from its summary."""
    text = repr(result)
    assert "There is no summary" not in text
    assert text.startswith(type(result).__name__ + "\n") and "Array(" not in text
    assert len(text.splitlines()) < 40 and max(map(len, text.splitlines())) <= 120
    assert result._repr_html_().count("<table>") >= 1
    return " ".join(text.split())


def draws(result, **data):
    figure = result.plot(**data)
    figure.canvas.draw()
    assert figure.number in pyplot.get_fignums()  # so plt.show finds it
    assert all(axes.has_data() or axes.texts for axes in figure.axes)
    return figure


def analysis(last=50.0):
    """Each of two variables has a background of 0 ± √3, so it moves ¾ of the way."""
    background = vqc.Background({"a": 0.0, "b": jnp.zeros(2)}, vqc.Diagonal(3.0))
    good = vqc.Observations([4.0, 8.0], lambda x: x["b"], R, name="sondes")
    bad = vqc.Observations(jnp.array([np.nan, last]), lambda x: jnp.repeat(x["a"], 2), R, GROSS)
    return vqc.analyse(background + good + bad, history=True)


def decay(p, t):
    return p["height"] * jnp.exp(-t / p["lifetime"]) + p["floor"]


def decays(lifetimes):
    counts = -2000 * np.diff(np.exp(-EDGES / np.asarray(lifetimes)[..., None]))
    start = {"height": Positive(900.0), "lifetime": Positive(1.0), "floor": Fixed(0.0)}
    return vqc.fit(decay, start, counts, EDGES, fractional_counts=True), counts


def test_an_analysis():
    result = analysis()
    text = shows(result)
    assert "status converged" in text and "b[0] 3 b[1] 6" in text
    assert "sondes 2.5 2 0 6.325 1.581" in text  # ½(1 + 4), √40 and √2.5
    table = result.to_pandas()
    assert table["term"].tolist() == ["sondes"] * 2 + ["observations"] * 2
    np.testing.assert_allclose(table["oma"], [1, 2, np.nan, 50], atol=1e-6)
    dataset = result.to_xarray()
    np.testing.assert_allclose(dataset["state_b"], [3, 6])
    assert dataset["term_cost"].sel(cost_term="background") == pytest.approx(45 / 6)
    assert len(draws(result).axes) >= 5


@pytest.mark.slow
def test_a_batch_of_analyses_has_a_dimension_for_it_and_is_drawn_one_at_a_time():
    batch = jax.vmap(analysis)(jnp.array([0.0, 50.0, 60.0]))
    assert "3 converged" in shows(batch)
    assert (batch.to_xarray()["p_gross"] > 0.5).sum("observation").values.tolist() == [0, 1, 1]
    assert batch.to_pandas().loc[(2, 3), "omb"] == 60
    with pytest.raises(vqc.InputError, match="batch"):
        batch.plot()
    draws(jax.tree.map(lambda x: x[0], batch))


def test_a_result_with_no_numbers_in_it_still_prints():
    def traced(target):
        result = vqc.minimise(lambda x: (x - target) ** 2, 0.0)
        assert "state" in repr(result)
        with pytest.raises(vqc.InputError, match="traced"):
            result.to_pandas()
        return result

    assert "ShapeDtypeStruct" in repr(jax.eval_shape(traced, 1.0))


def test_a_failure_is_shown_with_its_advice_and_a_large_state_in_one_row():
    limited = vqc.LBFGS(max_iterations=1)
    result = vqc.minimise(lambda x: jnp.sum(x**4), jnp.ones((30, 40)).cumsum(0), minimiser=limited)
    text = shows(result)
    assert "iteration limit" in text and "Raise max_iterations" in text and "30 × 40" in text
    assert result.to_pandas().loc["state[2][5]", "state"] == result.state[2, 5]
    assert "Not converged" in draws(result).get_suptitle()


def test_names_stay_text_in_a_notebook_and_a_figure():
    result = vqc.minimise(lambda p: sum(x**2 for x in p.values()), {"<b>$\\x$": 1.0})
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    draws(result)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (3,), (10, 6)])
def test_shape_fits(shape):
    lifetimes = 1 + np.arange(np.prod(shape)).reshape(shape) / 10
    fit, counts = decays(lifetimes)
    assert "height" in (text := shows(fit)) and "floor 0 fixed" in text
    table = fit.to_pandas()
    np.testing.assert_allclose(table["lifetime"], lifetimes.ravel(), rtol=1e-3)
    assert set(table["status"]) == {"converged"} and "floor_se" not in table
    variance = fit.to_xarray()["covariance"].sel(parameter="lifetime", other_parameter="lifetime")
    np.testing.assert_allclose(variance**0.5, fit.standard_errors["lifetime"])
    draws(fit), draws(fit, counts=counts)
    with pytest.raises(vqc.InputError, match="shape"):
        fit.plot(counts[..., 1:])


def test_barwell_s_fits():
    counts = np.array([[9, 8, 9, 12, 69, 251, 393, 251, 69, 12, 9, 8, 9], [0] * 13])
    fit = vqc.fit_histograms(counts, np.arange(14))
    text = shows(fit)
    assert "1 converged, 1 empty" in text and "mean 6.5" in text
    assert fit.to_pandas()["status"].tolist() == ["converged", "empty"]
    assert fit[0].to_pandas()["mean"].tolist() == pytest.approx([6.5], abs=1e-3)
    draws(fit), draws(fit, counts=counts, edges=np.arange(14)), draws(fit[0])


def test_tunings():
    def model(p):
        return vqc.Diagonal(jnp.full(50, p["variance"] + p["known"]))

    start, departures = {"variance": Positive(1.0), "known": Fixed(0.0)}, np.tile([2.0, -2.0], 25)
    tuning = vqc.tune(model, start, departures)
    assert "variance 4 0.8 " in shows(tuning)  # the standard error is 4 √(2 / 50)
    row = tuning.to_pandas().loc["variance"]
    assert row["interval_high"] == pytest.approx(4 * np.exp(1.96 * 0.2), rel=1e-3)
    assert tuning.to_xarray()["standard_error"].sel(parameter="known") == 0
    draws(tuning)

    def cost(variance):
        background = vqc.Background(jnp.zeros(50), vqc.Diagonal(variance))
        return background + vqc.Observations(departures, None, R)

    by_evidence = vqc.tuning.tune_evidence(cost, Positive(1.0))
    assert "value 3 0.8 " in shows(by_evidence)
    draws(by_evidence)


def test_cycles(tmp_path):
    """With a state that stands still, the Kalman filter's variance is 1 / (1 + times)."""
    filter_ = vqc.Cycling(lambda x: x, R, R, interval=2, propagate=True)
    cycles = filter_.run(jnp.zeros(2), jnp.tile(jnp.array([4.0, 8.0]), (3, 1)), posterior=True)
    assert "state[0] 3 0.5 state[1] 6 0.5" in shows(cycles)
    last = cycles.to_pandas().loc[(2, "state[1]")]
    assert last[["step", "analysis", "analysis_sd"]].tolist() == pytest.approx([6, 6, 0.5])
    cycles.to_xarray().to_netcdf(tmp_path / "cycles.nc")
    stored = xr.load_dataset(tmp_path / "cycles.nc")
    assert stored["analysis"].dims == ("time", "variable") and stored["status"][0] == "converged"
    draws(cycles, truth=np.ones((3, 2)))
    with pytest.raises(vqc.InputError, match="truth"):
        cycles.plot(np.ones((2, 2)))
    assert stored["analysis"].sel(variable=1)[-1] == pytest.approx(6)


def test_cycles_are_scored_against_the_truth():
    analyses = {"x": jnp.array([[9.0, 9.0], [1.0, 7.0], [2.0, 2.0]]), "forcing": jnp.full(3, 8.0)}
    omb, each = jnp.zeros((3, 1)), jnp.zeros(3, int)
    cycles = vqc.Cycles(analyses, analyses, omb, omb, omb, {}, each, each, each)
    truth = {"x": np.zeros((3, 2))}
    assert cycles.rmse(truth, burn_in=1) == pytest.approx((5 + 2) / 2)
    assert cycles.rmse({"forcing": [8, 8, 5]}) == pytest.approx(1)
    batch = jax.tree.map(lambda x: jnp.stack([x, 2 * x]), cycles)
    assert jax.jit(lambda runs: runs.rmse(truth, 1))(batch).tolist() == pytest.approx([3.5, 7])
    for wrong in ({"x": np.zeros(2)}, {"y": truth["x"]}, truth["x"], None):
        with pytest.raises(vqc.InputError, match="a state for each time"):
            cycles.rmse(wrong)
    with pytest.raises(vqc.InputError, match="from 0 to 2"):
        cycles.rmse(truth, burn_in=3)


@pytest.mark.parametrize("coordinates", [1, 2, 3])
def test_fields(coordinates):
    points = 100 * np.arange(3.0)[:, None] * np.ones(coordinates)
    field = vqc.analyse_field(vqc.kernels.Gaussian(1.0), points, [2.0, 2.0, 60.0], 1.0, GROSS)
    assert "observations 3 rejected 1" in shows(field)
    assert field.to_pandas()["x0"].tolist() == [0, 100, 200]
    draws(field)


@pytest.mark.slow
def test_retrievals_and_their_diagnosis(rng):
    values = rng.normal(0, 2**0.5, (400, 2))
    found = vqc.retrieve(values, lambda x: x, np.zeros(2), R, R)
    assert "400 converged" in (text := shows(found)) and "0.7071" in text
    np.testing.assert_allclose(found.to_pandas()["state"], values.ravel() / 2, atol=1e-7)
    assert found.to_xarray()["averaging_kernel"].shape == (400, 2, 2)
    draws(found)
    diagnosis = vqc.desroziers(found.omb, found.oma)
    assert "profiles 400" in shows(diagnosis)
    np.testing.assert_allclose(diagnosis.to_pandas()["sd"], values.std(0) / 2**0.5, rtol=2e-3)
    draws(diagnosis)


@pytest.mark.slow
def test_the_lesser_results_print_too(rng):
    cost = vqc.Background([0.0], vqc.Diagonal(2.25)) + vqc.Observations(
        [-9.0, -9.0, -6.0], lambda x: jnp.repeat(x, 3), R, vqc.GrossError(0.04, 0.043)
    )
    assert "-6.925" in shows(vqc.quality.find_minima(cost, 8))  # Lorenc's deepest minimum
    decisions = vqc.quality.exact([0.0, 40.0, np.nan], np.eye(3), 1.0, GROSS)
    assert "accepted 1 rejected 1 missing 1" in shows(decisions)
    assert "probability" in shows(decisions.mixture())
    twin = vqc.models.simulate(jax.random.key(0), lambda x: x, jnp.ones(2), R, times=30)
    assert "truth (30, 2) 1" in shows(twin)
    assert twin.to_xarray()["truth"].dims == ("time", "variable")
    assert twin.to_pandas().loc[(29, 1), "observations"] == np.asarray(twin.observations)[29, 1]
    assert (decisions.to_pandas()["p_gross"] > 0.5).tolist() == [False, True, False]
    posterior = vqc.Posterior(cost, [0.0])
    assert "exact" in shows(posterior)
    for method, words in (posterior.plot, "no figure"), (posterior.to_pandas, "no rows"):
        with pytest.raises(vqc.InputError, match=words):
            method()
    points = rng.uniform(0, 10, (60, 1))
    binned = vqc.tuning.hollingsworth_lonnberg(points, np.sin(points[:, 0]))
    assert "length scale" in shows(binned) and binned.to_pandas().index.name == "distance"


def test_a_workflow_s_result_prints_its_summary_and_gives_the_table_of_its_command():
    stations = pd.DataFrame({"x": [0.0, 500.0], "y": 0.0, "t": [2.0, -2.0]})
    given = {"length_scale": 1.0, "background_sd": 1.0, "obs_sd": 1.0, "qc": "none"}
    result = vqc.workflows.analyse_stations(stations, "t", at=stations, **given)
    assert "accepted 2" in shows(result)
    assert result.to_pandas()["analysis"].tolist() == pytest.approx([1, -1])
    assert result.to_xarray()["analysis"].values == pytest.approx([1, -1])
    table = result.to_pandas()
    table["analysis"] = 0
    assert result.points["analysis"][0] == pytest.approx(1)
    assert pickle.loads(pickle.dumps(result.plot())).axes
    repaired = vqc.workflows.recondition_matrix(
        pd.DataFrame(np.diag([4.0, 1.0]), [7, 9], [7, 9]), 2
    )
    assert repaired.to_xarray()["matrix"].sel(channel=9, other_channel=9) == pytest.approx(3)


@pytest.mark.slow
def test_printing_a_result_loads_no_library_of_tables_or_figures():
    code = """
import sys, vqc
result = vqc.minimise(lambda x: (x - 3) ** 2, 0.0)
print(result, result._repr_html_(), vqc.fit, vqc.tune, vqc.Cycles, vqc.analyse_field)
sys.exit(" ".join({"pandas", "xarray", "matplotlib"} & sys.modules.keys()) or None)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


@pytest.mark.slow
def test_a_poor_fit_and_a_fixed_parameter_of_no_use_are_remarked_on():
    start = {"height": Positive(900.0), "lifetime": Positive(1.0), "floor": Fixed(0.0)}
    fit = vqc.fit(decay, start | {"flor": Fixed(1.0)}, [500, 300, 900, 100, 60, 40, 20, 10], EDGES)
    assert fit.converged and "too small for chance" in fit.message
    assert "does not use flor," in fit.message and "use floor" not in fit.message


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [{"mask": np.arange(8) > 1}, {"range": (1, 4)}])
def test_bins_that_were_not_fitted_are_not_drawn(chosen):
    counts = np.array([9000, 9000, 100, 100, 100, 100, 100, 100])
    fit = vqc.fit(vqc.shapes.Polynomial(0), None, counts, EDGES, **chosen)
    assert fit.plot(counts).axes[0].get_ylim()[1] < 200


@pytest.mark.slow
@pytest.mark.parametrize("penalty, words", [(None, "far above 1"), (GROSS, "50% of the")])
def test_observations_that_do_not_fit_are_remarked_on(penalty, words):
    values = np.tile([0.0, -999.0], (20, 1))
    assert words in shows(vqc.Cycling(lambda x: x, R, R, None, penalty).run(np.zeros(2), values))


def test_biased_departures_are_remarked_on():
    departures, start = np.tile([4.0, 6.0], 10), Positive(1.0)
    assert "`trend`" in shows(vqc.tune(lambda x: vqc.Diagonal(x), start, departures))


def test_a_newcomer_s_slips_are_named():
    key, start = jax.random.key(0), {"height": 1.0}
    slips = {
        "vqc.GrossError": lambda: vqc.models.simulate(key, jnp.sin, [1.0], R, times=1, gross=0.1),
        "jax.random.key": lambda: vqc.models.simulate(0, jnp.sin, [1.0], R, times=1),
        "parameter 'sd'": lambda: vqc.tune(lambda p: vqc.Diagonal(p["sd"]), start, np.ones(5)),
        "last axis": lambda: vqc.tune(lambda p: vqc.Dense(np.eye(5)), start, np.ones((5, 2))),
        r"model\(p, x\)": lambda: vqc.fit(lambda x, a, b: a * x, start, np.ones(8), EDGES),
        "mask": lambda: vqc.fit(decay, start, np.ones(8), EDGES, range=[(0, 1), (2, 3)]),
    }
    for words, slip in slips.items():
        with pytest.raises(vqc.InputError, match=words):
            slip()
