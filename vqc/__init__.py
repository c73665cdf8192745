"""Differentiable variational analysis and quality control.

Names load on first use, so that `import vqc` is quick and brings in only what is needed.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import vqc.histograms as histograms
    import vqc.io as io
    import vqc.kernels as kernels
    import vqc.plots as plots
    import vqc.tuning as tuning
    import vqc.workflows as workflows
    from vqc.analysis.analyse import analyse
    from vqc.analysis.direct import optimal_interpolation
    from vqc.analysis.field import FieldAnalysis, analyse_field
    from vqc.analysis.posterior import Posterior
    from vqc.analysis.ramp import Ramp
    from vqc.analysis.result import Analysis
    from vqc.costs.observations import Observations
    from vqc.costs.penalties import Gaussian, GrossError, Huber, Penalty
    from vqc.costs.terms import Background, Cost, Term
    from vqc.covariance.base import Covariance, Diagonal, Scaled
    from vqc.covariance.dense import Dense
    from vqc.covariance.scattered import Scattered
    from vqc.covariance.sparse import SparseScattered
    from vqc.covariance.spectral import Spectral
    from vqc.errors import ComputationError, InputError, PrecisionWarning
    from vqc.histograms.fit import HistogramFit, fit_histograms
    from vqc.minimisers.cg import CG
    from vqc.minimisers.lbfgs import LBFGS
    from vqc.minimisers.minimise import Result, minimise
    from vqc.minimisers.newton import Newton
    from vqc.minimisers.optax_adapter import Optax
    from vqc.minimisers.status import Status
    from vqc.tuning.fit import Tuning, tune

__version__ = "0.1.0"

__all__ = [
    "CG",
    "LBFGS",
    "Analysis",
    "Background",
    "ComputationError",
    "Cost",
    "Covariance",
    "Dense",
    "Diagonal",
    "FieldAnalysis",
    "Gaussian",
    "GrossError",
    "HistogramFit",
    "Huber",
    "InputError",
    "Newton",
    "Observations",
    "Optax",
    "Penalty",
    "Posterior",
    "PrecisionWarning",
    "Ramp",
    "Result",
    "Scaled",
    "Scattered",
    "SparseScattered",
    "Spectral",
    "Status",
    "Term",
    "Tuning",
    "analyse",
    "analyse_field",
    "fit_histograms",
    "histograms",
    "io",
    "kernels",
    "minimise",
    "optimal_interpolation",
    "plots",
    "tune",
    "tuning",
    "workflows",
]

_NAMES_BY_MODULE = {
    "tuning.fit": ["Tuning", "tune"],
    "histograms.fit": ["HistogramFit", "fit_histograms"],
    "analysis.analyse": ["analyse"],
    "analysis.direct": ["optimal_interpolation"],
    "analysis.field": ["FieldAnalysis", "analyse_field"],
    "analysis.posterior": ["Posterior"],
    "analysis.ramp": ["Ramp"],
    "analysis.result": ["Analysis"],
    "costs.observations": ["Observations"],
    "costs.penalties": ["Gaussian", "GrossError", "Huber", "Penalty"],
    "costs.terms": ["Background", "Cost", "Term"],
    "covariance.base": ["Covariance", "Diagonal", "Scaled"],
    "covariance.dense": ["Dense"],
    "covariance.scattered": ["Scattered"],
    "covariance.sparse": ["SparseScattered"],
    "covariance.spectral": ["Spectral"],
    "errors": ["ComputationError", "InputError", "PrecisionWarning"],
    "minimisers.cg": ["CG"],
    "minimisers.lbfgs": ["LBFGS"],
    "minimisers.minimise": ["Result", "minimise"],
    "minimisers.newton": ["Newton"],
    "minimisers.optax_adapter": ["Optax"],
    "minimisers.status": ["Status"],
}
_HOMES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"vqc.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"vqc.{name}")
    raise AttributeError(f"module 'vqc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
