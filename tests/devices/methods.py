"""A small problem for every method. Each takes `data()`, and returns (answer, converged)."""

import jax
import jax.numpy as jnp
import numpy as np

import vqc
from vqc import kernels, quality, theory, winds
from vqc.tuning import Positive

SOUNDER = {"levels": 6, "temperature": 6, "window": 2, "water_vapour": 4}


def data():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (96, 2))
    good = 2 * np.sin(points[:, 0]) * np.cos(points[:, 1] / 2) + 0.3 * rng.normal(size=96)
    bell = 400 * np.exp(-(((np.arange(40) - 19.3) / 3) ** 2) / 2) + 3
    arrays = {
        "points": points,
        "good": good,
        "omb": good + 9 * (np.arange(96) % 20 == 3),
        "counts": rng.poisson(bell, (5, 40)),
        "noise": rng.normal(size=(8, 12)),
    }
    return {name: jnp.asarray(values, float) for name, values in arrays.items()}


def kernel():
    return kernels.Matern52(2.0, 1.5)


def penalty():
    return vqc.GrossError(0.05, 0.05)


def cost(d, values="good", penalty=None, sd=0.3):
    background = vqc.Background(jnp.zeros(96), vqc.Scattered(kernel(), d["points"]))
    return background + vqc.Observations(d[values], None, vqc.Diagonal(sd**2), penalty)


def solved(result):
    return result.state, result.converged


def checked(check, count=96):
    def run(d):
        hbht = kernel().matrix(d["points"][:count], d["points"][:count])
        return check(d["omb"][:count], hbht, 0.09, penalty()).p_gross, True

    return run


def shapes(d):
    fit = vqc.fit(
        vqc.shapes.Gaussian() + vqc.shapes.Polynomial(0), None, d["counts"], np.arange(41)
    )
    return fit.parameters["sd"], fit.converged


def histograms(d):
    fit = vqc.fit_histograms(d["counts"], np.arange(41))
    return jnp.stack([fit.mean, fit.sd]), fit.converged


def window(weak):
    def run(d):
        start = 8 + d["noise"][0]
        seen = {2: vqc.Observations(start + d["noise"][1], None, vqc.Diagonal(1.0))}
        term = vqc.Window(
            vqc.models.Lorenz96(), seen, model_error=vqc.Diagonal(0.1) if weak else None
        )
        B = vqc.Spectral(kernels.SOAR(1.0), (12,))
        return solved(vqc.analyse(vqc.Background(start, B) + term, vqc.CG()))

    return run


def cycling(d):
    errors = vqc.Diagonal(0.3), vqc.Diagonal(1.0)
    cycles = vqc.Cycling(vqc.models.Lorenz96(), *errors).run(8 + d["noise"][0], 8 + d["noise"])
    return cycles.analysis, cycles.converged


def ensemble(**options):
    def run(d):
        R, ring = vqc.Diagonal(1.0), vqc.Localisation(3.0, 12)
        members = vqc.Ensemble(0.3 * d["noise"])
        cycling = vqc.EnsembleCycling(
            vqc.models.Lorenz96(dt=0.01), members, R, localisation=ring, rotate=False, **options
        )
        cycles = cycling.run(8 + d["noise"][0] / 4, 8 + d["noise"])
        return cycles.analysis - 8, cycles.converged

    return run


def retrievals(d):
    sounder = vqc.models.Sounder(**SOUNDER)
    values = (sounder(sounder.climate())[None] + d["noise"]).at[0, 3].set(jnp.nan)
    errors = (
        vqc.Dense(sounder.background_covariance()),
        vqc.Profiles(sounder.observation_covariance()),
    )
    found = vqc.retrieve(values, sounder, sounder.climate(), *errors)
    return found.state - sounder.climate()[None], found.converged


def errors_of(d):
    return vqc.desroziers(d["noise"], d["noise"] / 2).covariance


def optimum(d):
    truth, places = theory.Statistics(kernel(), 0.3), (d["points"][:64], d["points"][64:])
    return theory.error_variance(theory.optimum_weights(truth, *places), truth, *places), True


def likelihood(d):
    def value(scale):
        return vqc.tuning.log_likelihood(
            _model({"scale": scale, "sd": 0.3}, d["points"]), d["good"]
        )

    return jnp.stack(jax.value_and_grad(value)(1.0)), True


def _model(p, points):
    return vqc.Scattered(kernels.Matern52(p["scale"], 1.5), points) + vqc.Diagonal(p["sd"] ** 2)


def field(method):
    def run(d):
        fit = vqc.analyse_field(kernel(), d["points"], d["omb"], 0.3, penalty(), method=method)
        return np.stack(
            [fit.increment(d["points"] + 0.1), fit.sd(d["points"] + 0.1)]
        ), fit.converged

    return run


def tuning(d):
    start = {"scale": Positive(1.0), "sd": Positive(1.0)}
    found = vqc.tune(_model, start, d["omb"], d["points"], robust=True, method="vecchia")
    return np.array(list(found.parameters.values())), found.converged


def flight(d):
    wind = kernels.Wind(kernels.Gaussian(2.0, 3.0, (0, 1)), ambient=(1, 0))
    omb = jnp.stack([d["good"][:48], d["good"][48:]], axis=1) / 4
    found = winds.analyse(
        wind, kernels.wind_points(d["points"][:48]), omb, 0.5, penalty(), box_size=40
    )
    flown = winds.fly(winds.Route([[0, 0], [9, 9]], 0, 20, step=1), found)
    return np.array([flown.time - flown.background_time, flown.time_sd]), found.converged


def design(d):
    found = theory.best_new_station(
        theory.Statistics(kernel(), 0.3), d["points"][:8], d["points"][8:24]
    )
    return jnp.asarray(found.sd_after), found.converged


def radii(d):
    start, truth = vqc.SuccessiveCorrection([4.0, 2.0]), theory.Statistics(kernel(), 0.3)
    return theory.tune_correction(
        start, truth, d["points"][:32], d["points"][32:], steps=5
    ).sd, True


TRACEABLE = {
    "observation space": lambda d: solved(vqc.analyse(cost(d))),
    "L-BFGS": lambda d: solved(vqc.analyse(cost(d), vqc.LBFGS())),
    "CG": lambda d: solved(vqc.analyse(cost(d), vqc.CG())),
    "Newton": lambda d: solved(vqc.analyse(cost(d), vqc.Newton())),
    "direct": lambda d: solved(vqc.optimal_interpolation(cost(d))),
    "VarQC": lambda d: solved(vqc.analyse(cost(d, "omb", penalty()))),
    "Huber": lambda d: solved(vqc.analyse(cost(d, "omb", vqc.Huber()))),
    "posterior": lambda d: (vqc.Posterior(cost(d), d["good"]).sd(), True),
    "derivative": lambda d: (
        jax.grad(lambda sd: vqc.analyse(cost(d, sd=sd)).state.var())(0.3),
        True,
    ),
    "impact": lambda d: (jax.tree.leaves(vqc.observation_impact(cost(d), jnp.var).impact)[0], True),
    "histograms": histograms,
    "shapes": shapes,
    "4D-Var": window(weak=False),
    "weak 4D-Var": window(weak=True),
    "cycling": cycling,
    "local ETKF": ensemble(method="etkf"),
    "local IEnKS": lambda d: ensemble(window=3, shift=1, penalty=penalty())(d),
    "retrievals": retrievals,
    "Desroziers": lambda d: (errors_of(d), True),
    "reconditioning": lambda d: (vqc.recondition(errors_of(d), 50, "minimum-eigenvalue"), True),
    "likelihood": likelihood,
    "background check": checked(quality.background_check),
    "buddy check": checked(quality.buddy_check),
    "simultaneous": checked(quality.simultaneous),
    "exact": checked(quality.exact, 8),
    "minima": lambda d: (quality.find_minima(cost(d, "omb", penalty()), 3).best(0), True),
    "error theory": optimum,
    "successive correction": lambda d: (
        vqc.SuccessiveCorrection([3.0, 1.5])(d["points"], d["good"], d["points"]),
        True,
    ),
}
# These plan on the host, between their compiled programs.
PLANNED = {
    "dense field": field("dense"),
    "fast field": field("fast"),
    "tuning": tuning,
    "batches of histograms": histograms,
    "winds": flight,
    "network design": design,
    "tuned radii": radii,
}
