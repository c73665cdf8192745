"""Least-squares problems with known minima, and a referee for a minimiser's answer to them.

The formulas, starts and minima are those of Moré, Garbow and Hillstrom (1981), "Testing
unconstrained optimization software", ACM Transactions on Mathematical Software 7, 17-41.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, exp, sin, sqrt
from scipy.optimize import least_squares

import vqc


class Problem(NamedTuple):
    name: str
    residuals: Callable
    start: tuple
    least: float = 0.0  # the sum of squares at the minimum


def count(n):
    return jnp.arange(1.0, n + 1)


def join(*parts):
    return jnp.concatenate([jnp.atleast_1d(part) for part in parts])


def table(text):
    return jnp.array([float(word) for word in text.split()])


def rosenbrock(x):
    return join(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])


def freudenstein_roth(x):
    a, b = x
    return join(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


def powell_badly_scaled(x):
    return join(1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001)


def brown_badly_scaled(x):
    return join(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)


def beale(x):
    return table("1.5 2.25 2.625") - x[0] * (1 - join(x[1], x[1] ** 2, x[1] ** 3))


def jennrich_sampson(x):
    return 2 + 2 * count(10) - exp(count(10) * x[0]) - exp(count(10) * x[1])


def helical_valley(x):
    turn = arctan(x[1] / x[0]) / (2 * np.pi) + (x[0] < 0) / 2
    return join(10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2])


def bard(x):
    y = table(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")
    u = count(15)
    return y - x[0] - u / ((16 - u) * x[1] + jnp.minimum(u, 16 - u) * x[2])


def gaussian(x):
    half = table(".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989")
    return x[0] * exp(-x[1] * ((8 - count(15)) / 2 - x[2]) ** 2 / 2) - join(half, half[-2::-1])


def meyer(x):
    y = "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
    return x[0] * exp(x[1] / (45 + 5 * count(16) + x[2])) - table(y)


def gulf(x):
    t = count(10) / 100
    return exp(-(jnp.abs(25 + (-50 * jnp.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box(x):
    t = count(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    return join(a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)


def wood(x):
    a, b, c, d = x
    valleys = join(10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c)
    return join(valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5)


def kowalik_osborne(x):
    y = table(".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
    u = table("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def brown_dennis(x):
    t = count(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def osborne(x):
    y = table(
        "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 "
        "478 467 457 448 438 431 424 420 414 411 406"
    )
    t = 10 * (count(33) - 1)
    return y / 1000 - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def biggs(x):
    t = count(13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def watson(x):
    powers = jnp.vander(count(29) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (count(len(x) - 1) * x[1:])
    return join(slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1)


def penalty_one(x):
    return join(1e-5**0.5 * (x - 1), x @ x - 0.25)


def penalty_two(x):
    i, rising = count(len(x)), exp(x / 10)
    pairs = rising[1:] + rising[:-1] - exp(i[1:] / 10) - exp(i[:-1] / 10)
    return join(x[0] - 0.2, 1e-5**0.5 * join(pairs, rising[1:] - exp(-0.1)), i[::-1] @ x**2 - 1)


def variably_dimensioned(x):
    total = count(len(x)) @ (x - 1)
    return join(x - 1, total, total**2)


def trigonometric(x):
    return len(x) - jnp.sum(cos(x)) + count(len(x)) * (1 - cos(x)) - sin(x)


def brown_almost_linear(x):
    return join(x[:-1] + jnp.sum(x) - len(x) - 1, jnp.prod(x) - 1)


def boundary_value(x):
    h, ends = 1 / (len(x) + 1), jnp.pad(x, 1)
    return 2 * x - ends[:-2] - ends[2:] + h**2 * (x + h * count(len(x)) + 1) ** 3 / 2


def integral_equation(x):
    t = count(len(x)) / (len(x) + 1)
    kernel = jnp.minimum(t[:, None], t[None]) * (1 - jnp.maximum(t[:, None], t[None]))
    return x + t[0] / 2 * kernel @ (x + t + 1) ** 3


def broyden_tridiagonal(x):
    ends = jnp.pad(x, 1)
    return (3 - 2 * x) * x - ends[:-2] - 2 * ends[2:] + 1


def broyden_banded(x):
    band = jnp.tri(len(x), k=1) - jnp.tri(len(x), k=-6) - jnp.eye(len(x))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def linear_full_rank(x):
    return jnp.pad(x, (0, len(x))) - jnp.sum(x) / len(x) - 1


def linear_rank_one(x):
    return count(10) * (count(len(x)) @ x) - 1


def linear_with_zeros(x):
    return jnp.pad(count(8) * (count(len(x))[1:-1] @ x[1:-1]), 1) - 1


def chebyquad(x):
    rows = [jnp.ones_like(x), 2 * x - 1]
    for _ in x[1:]:
        rows.append(2 * rows[1] * rows[-1] - rows[-2])
    return join(*(row.mean() + (i % 2 == 0 and 1 / (i**2 - 1)) for i, row in enumerate(rows) if i))


def grid(n):
    return np.arange(1, n + 1) / (n + 1)


PROBLEMS = [
    Problem(f"{residuals.__name__} {len(start)}", residuals, tuple(map(float, start)), *least)
    for residuals, start, *least in [
        (rosenbrock, [-1.2, 1]),
        (freudenstein_roth, [0.5, -2], 48.9842),
        (powell_badly_scaled, [0, 1]),
        (brown_badly_scaled, [1, 1]),
        (beale, [1, 1]),
        (jennrich_sampson, [0.3, 0.4], 124.362),
        (helical_valley, [-1, 0, 0]),
        (bard, [1, 1, 1], 8.21487e-3),
        (gaussian, [0.4, 1, 0], 1.12793e-8),
        (meyer, [0.02, 4000, 250], 87.9458),
        (gulf, [5, 2.5, 0.15]),
        (box, [0, 10, 20]),
        (powell_singular, [3, -1, 0, 1]),
        (wood, [-3, -1, -3, -1]),
        (kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 3.07505e-4),
        (brown_dennis, [25, 5, -5, -1], 85822.2),
        (osborne, [0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5),
        (biggs, [1, 2, 1, 1, 1, 1], 5.65565e-3),
        (watson, [0] * 6, 2.28767e-3),
        (watson, [0] * 9, 1.39976e-6),
        (rosenbrock, [-1.2, 1] * 5),
        (rosenbrock, [-1.2, 1] * 60),
        (powell_singular, [3, -1, 0, 1] * 3),
        (penalty_one, range(1, 5), 2.24997e-5),
        (penalty_one, range(1, 11), 7.08765e-5),
        (penalty_two, [0.5] * 4, 9.37629e-6),
        (penalty_two, [0.5] * 10, 2.93660e-4),
        (variably_dimensioned, 1 - np.arange(1, 11) / 10),
        (trigonometric, [0.2] * 5),
        (brown_almost_linear, [0.5] * 10),
        (boundary_value, grid(10) * (grid(10) - 1)),
        (integral_equation, grid(10) * (grid(10) - 1)),
        (integral_equation, grid(110) * (grid(110) - 1)),
        (broyden_tridiagonal, [-1] * 10),
        (broyden_tridiagonal, [-1] * 150),
        (broyden_banded, [-1] * 10),
        (linear_full_rank, [1] * 5, 5.0),
        (linear_rank_one, [1] * 5, 15 / 7),
        (linear_with_zeros, [1] * 5, 62 / 17),
        (chebyquad, grid(7)),
        (chebyquad, grid(8), 3.51687e-3),
    ]
]


def variants(problem):
    """Starts and units: as published, 10 and 100 times as far, and each of those rescaled."""
    start = np.array(problem.start)
    mixed = np.random.default_rng(0).permutation(np.logspace(-9, 9, len(start)))
    far = [start * factor if start.any() else start + factor for factor in (10, 100)]
    units = [np.ones(len(start)), mixed, 1 / mixed]
    alike = [(start, np.full(len(start), unit)) for unit in (1e-9, 1e9)]
    return [(x0, unit) for x0 in (start, *far) for unit in units] + alike


def attempts(problem, minimiser, dtype, runs=None):
    """Where the minimiser ends for each start and set of units, and whether it says converged."""

    def residuals(scaled, units):
        return problem.residuals(scaled / units)

    def squares(scaled, units):
        return jnp.sum(residuals(scaled, units) ** 2)

    function = residuals if isinstance(minimiser, vqc.LevenbergMarquardt) else squares
    for start, units in runs or variants(problem):
        units = units.astype(dtype)
        with jax.enable_x64(dtype == np.float64):
            found = vqc.minimise(
                function, (start * units).astype(dtype), units, minimiser=minimiser
            )
        yield np.asarray(found.state, float) / units, bool(found.converged)


@cache
def _compiled(residuals):
    return jax.jit(residuals), jax.jit(jax.jacfwd(residuals))


def referee(problem, x, eps):
    """Whether `x` is a known minimum to 4 digits, and whether the cost can still fall from it.

    SciPy's two least-squares methods try to improve it, in float64. A fall counts if it is more
    than 1e-6 of the cost, and more than rounding to the precision `eps` could explain.
    """
    with jax.enable_x64(True), np.errstate(all="ignore"):
        residuals, jacobian = _compiled(problem.residuals)
        x = np.asarray(x, float)
        r, slopes = np.asarray(residuals(x)), np.asarray(jacobian(x))
        if not (np.isfinite(r @ r) and np.isfinite(slopes).all()):
            return False, True
        options = {"x_scale": "jac", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 300}
        fits = [least_squares(residuals, x, jacobian, method="lm", **options)]
        with suppress(ValueError):  # this one gives up where the Jacobian overflows
            fits.append(least_squares(residuals, x, jacobian, method="trf", **options))
    best = min(fits, key=lambda fit: fit.cost)
    sizes = np.abs(x) + np.abs(problem.start) * (np.abs(best.x) < 1e-6 * np.abs(problem.start))
    noise = 10 * eps * (np.abs(slopes) @ sizes + np.abs(r) + eps)
    improvable = r @ r - 2 * best.cost > 1e-6 * r @ r + noise @ (noise + 2 * np.abs(r))
    known = 2 * best.cost <= problem.least * (1 + 1e-5) + 1e-18
    close = np.abs(x - best.x) <= 1e-4 * np.where(np.abs(best.x) < 1e-9, 1, np.abs(best.x))
    level = r @ r - 2 * best.cost < 1e-14 * r @ r + 1e-18  # for minima that are not unique
    return bool(known and (close.all() or level)), bool(improvable)


def _peaks(b, x):
    first, second = (b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + first + second


def _ratio(b, x):
    top = len(b) // 2 + 1
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def _cycles(b, x):
    waves = zip((12, b[3], b[6]), b[1::3], b[2::3], strict=True)
    return b[0] + sum(c * cos(2 * np.pi * x / t) + s * sin(2 * np.pi * x / t) for t, c, s in waves)


NIST_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD|Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut.": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "Dan.*Wood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss.": _peaks,
    "Hahn1|Kirby2|Thurber": _ratio,
    "Lanczos.": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - 1 / sqrt(1 + 2 * b[1] * x)),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, t: b[0] - b[1] * x * exp(-b[2] * t),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / np.pi,
}


def read_nist(path):
    """One of NIST's StRD nonlinear regressions: the problem, its two starts and its solution."""
    text = path.read_text()
    rows = re.findall(r"^\s*b\d+\s*=(.*)", text, re.MULTILINE)
    first, second, certified, _ = np.loadtxt(rows).T
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    y = np.log(y) if path.stem == "Nelson" else y
    model = next(model for name, model in NIST_MODELS.items() if re.fullmatch(name, path.stem))

    def residuals(b):
        return model(b, *(jnp.asarray(column, b.dtype) for column in x)) - y.astype(b.dtype)

    return Problem(path.stem, residuals, tuple(first)), (first, second), certified
