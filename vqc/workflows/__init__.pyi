from .arithmetic import precision as precision
from .histograms.fits import GroupFits as GroupFits, fit_groups as fit_groups
from .histograms.penalties import compare_penalties as compare_penalties
from .histograms.shapes import ShapeFits as ShapeFits, fit_shapes as fit_shapes
from .installation import info as info
from .observation_errors.diagnosis import (
    ErrorDiagnosis as ErrorDiagnosis,
    diagnose_errors as diagnose_errors,
)
from .observation_errors.reconditioning import (
    Reconditioning as Reconditioning,
    recondition_matrix as recondition_matrix,
)
from .stations.analysis import (
    StationAnalysis as StationAnalysis,
    analyse_stations as analyse_stations,
)
from .stations.covariance import StationCovariance as StationCovariance
from .stations.demonstration import Demo as Demo, demo as demo
from .stations.several import analyse_each as analyse_each
from .stations.tuning import StationTuning as StationTuning, tune_stations as tune_stations
from .tables import describe_table as describe_table
from .twin.run import TwinRun as TwinRun, run_twin as run_twin
from .winds.analysis import WindAnalysis as WindAnalysis, analyse_winds as analyse_winds
from .winds.covariance import WindCovariance as WindCovariance
