from . import (
    histograms as histograms,
    io as io,
    kernels as kernels,
    models as models,
    plots as plots,
    quality as quality,
    shapes as shapes,
    theory as theory,
    tuning as tuning,
    winds as winds,
    workflows as workflows,
)
from .analysis.analyse import analyse as analyse
from .analysis.direct import optimal_interpolation as optimal_interpolation
from .analysis.ensemble.transform import EnsembleTransform as EnsembleTransform
from .analysis.laplace.evidence import log_evidence as log_evidence
from .analysis.posterior import Posterior as Posterior
from .analysis.ramp import Ramp as Ramp
from .analysis.result import Analysis as Analysis
from .analysis.retrieval import Retrievals as Retrievals, retrieve as retrieve
from .analysis.sensitivity import (
    Impact as Impact,
    observation_impact as observation_impact,
    sensitivity as sensitivity,
)
from .costs.gradient_check import GradientCheck as GradientCheck, check_gradient as check_gradient
from .costs.observations import Observations as Observations
from .costs.penalties import (
    Gaussian as Gaussian,
    GrossError as GrossError,
    Huber as Huber,
    Laplace as Laplace,
    Penalty as Penalty,
    StudentT as StudentT,
)
from .costs.terms import Background as Background, Cost as Cost, Term as Term
from .costs.window import Window as Window
from .covariance.base import Covariance as Covariance, Diagonal as Diagonal, Scaled as Scaled
from .covariance.dense import Dense as Dense
from .covariance.ensemble import Ensemble as Ensemble
from .covariance.localisation import Localisation as Localisation
from .covariance.profiles import Profiles as Profiles
from .covariance.recondition import recondition as recondition
from .covariance.scattered import Scattered as Scattered
from .covariance.sparse import SparseScattered as SparseScattered
from .covariance.spectral import Spectral as Spectral
from .cycling.cycles import Cycles as Cycles
from .cycling.ensemble.scheme import EnsembleCycling as EnsembleCycling
from .cycling.hybrid import Hybrid as Hybrid
from .cycling.restart import Restart as Restart
from .cycling.scheme import Cycling as Cycling
from .errors import (
    ComputationError as ComputationError,
    ConditioningWarning as ConditioningWarning,
    InputError as InputError,
    PrecisionWarning as PrecisionWarning,
)
from .fields.analysis import FieldAnalysis as FieldAnalysis, analyse_field as analyse_field
from .fields.successive import SuccessiveCorrection as SuccessiveCorrection
from .histograms.barwell.fit import HistogramFit as HistogramFit, fit_histograms as fit_histograms
from .histograms.fitting import fit as fit
from .histograms.result import ShapeFit as ShapeFit
from .minimisers.cg import CG as CG
from .minimisers.lbfgs import LBFGS as LBFGS
from .minimisers.levenberg_marquardt import LevenbergMarquardt as LevenbergMarquardt
from .minimisers.minimise import Result as Result, minimise as minimise
from .minimisers.newton import Newton as Newton
from .minimisers.optax_adapter import Optax as Optax
from .minimisers.status import Status as Status
from .tuning.desroziers import Desroziers as Desroziers, desroziers as desroziers
from .tuning.fit import Tuning as Tuning, tune as tune

__version__: str
