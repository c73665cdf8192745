"""Differentiable variational analysis and quality control.

Names load on first use, so that `import vqc` is quick and brings in only what is needed.
"""

from typing import TYPE_CHECKING

from vqc._lazy import on_first_use
from vqc._moved import keep_old_paths

if TYPE_CHECKING:
    import vqc.histograms as histograms
    import vqc.io as io
    import vqc.kernels as kernels
    import vqc.models as models
    import vqc.plots as plots
    import vqc.quality as quality
    import vqc.theory as theory
    import vqc.tuning as tuning
    import vqc.winds as winds
    import vqc.workflows as workflows
    from vqc.analysis.analyse import analyse
    from vqc.analysis.direct import optimal_interpolation
    from vqc.analysis.posterior import Posterior
    from vqc.analysis.ramp import Ramp
    from vqc.analysis.result import Analysis
    from vqc.analysis.retrieval import Retrievals, RetrievalStatus, retrieve
    from vqc.analysis.sensitivity import Impact, observation_impact, sensitivity
    from vqc.costs.gradient_check import GradientCheck, check_gradient
    from vqc.costs.observations import Observations
    from vqc.costs.penalties import Gaussian, GrossError, Huber, Penalty
    from vqc.costs.terms import Background, Cost, Term
    from vqc.costs.window import Window
    from vqc.covariance.base import Covariance, Diagonal, Scaled
    from vqc.covariance.dense import Dense
    from vqc.covariance.ensemble import Ensemble
    from vqc.covariance.profiles import Profiles
    from vqc.covariance.recondition import recondition
    from vqc.covariance.scattered import Scattered
    from vqc.covariance.sparse import SparseScattered
    from vqc.covariance.spectral import Spectral
    from vqc.cycling.cycles import Cycles
    from vqc.cycling.hybrid import Hybrid
    from vqc.cycling.scheme import Cycling
    from vqc.errors import ComputationError, ConditioningWarning, InputError, PrecisionWarning
    from vqc.fields.analysis import FieldAnalysis, analyse_field
    from vqc.fields.successive import SuccessiveCorrection
    from vqc.histograms.fit import HistogramFit, fit_histograms
    from vqc.minimisers.cg import CG
    from vqc.minimisers.lbfgs import LBFGS
    from vqc.minimisers.minimise import Result, minimise
    from vqc.minimisers.newton import Newton
    from vqc.minimisers.optax_adapter import Optax
    from vqc.minimisers.status import Status
    from vqc.tuning.desroziers import Desroziers, desroziers
    from vqc.tuning.fit import Tuning, tune

__version__ = "0.1.0"

__all__ = [
    "CG",
    "LBFGS",
    "Analysis",
    "Background",
    "ComputationError",
    "ConditioningWarning",
    "Cost",
    "Covariance",
    "Cycles",
    "Cycling",
    "Dense",
    "Desroziers",
    "Diagonal",
    "Ensemble",
    "FieldAnalysis",
    "Gaussian",
    "GradientCheck",
    "GrossError",
    "HistogramFit",
    "Huber",
    "Hybrid",
    "Impact",
    "InputError",
    "Newton",
    "Observations",
    "Optax",
    "Penalty",
    "Posterior",
    "PrecisionWarning",
    "Profiles",
    "Ramp",
    "Result",
    "RetrievalStatus",
    "Retrievals",
    "Scaled",
    "Scattered",
    "SparseScattered",
    "Spectral",
    "Status",
    "SuccessiveCorrection",
    "Term",
    "Tuning",
    "Window",
    "analyse",
    "analyse_field",
    "check_gradient",
    "desroziers",
    "fit_histograms",
    "histograms",
    "io",
    "kernels",
    "minimise",
    "models",
    "observation_impact",
    "optimal_interpolation",
    "plots",
    "quality",
    "recondition",
    "retrieve",
    "sensitivity",
    "theory",
    "tune",
    "tuning",
    "winds",
    "workflows",
]

_NAMES_BY_MODULE = {
    "fields.successive": ["SuccessiveCorrection"],
    "analysis.sensitivity": ["Impact", "observation_impact", "sensitivity"],
    "analysis.retrieval": ["Retrievals", "RetrievalStatus", "retrieve"],
    "tuning.desroziers": ["Desroziers", "desroziers"],
    "covariance.recondition": ["recondition"],
    "covariance.profiles": ["Profiles"],
    "costs.gradient_check": ["check_gradient", "GradientCheck"],
    "cycling.hybrid": ["Hybrid"],
    "cycling.scheme": ["Cycling"],
    "cycling.cycles": ["Cycles"],
    "covariance.ensemble": ["Ensemble"],
    "costs.window": ["Window"],
    "tuning.fit": ["Tuning", "tune"],
    "histograms.fit": ["HistogramFit", "fit_histograms"],
    "analysis.analyse": ["analyse"],
    "analysis.direct": ["optimal_interpolation"],
    "fields.analysis": ["FieldAnalysis", "analyse_field"],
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
    "errors": ["ComputationError", "ConditioningWarning", "InputError", "PrecisionWarning"],
    "minimisers.cg": ["CG"],
    "minimisers.lbfgs": ["LBFGS"],
    "minimisers.minimise": ["Result", "minimise"],
    "minimisers.newton": ["Newton"],
    "minimisers.optax_adapter": ["Optax"],
    "minimisers.status": ["Status"],
}
keep_old_paths()
__getattr__, __dir__ = on_first_use(__name__, _NAMES_BY_MODULE, __all__)
