from .histograms import histogram_fits as histogram_fits, shape_fits as shape_fits
from .observation_errors import error_diagnosis as error_diagnosis, reconditioning as reconditioning
from .saving import save as save
from .stations import station_analysis as station_analysis
from .tuning import (
    hollingsworth_lonnberg as hollingsworth_lonnberg,
    station_tuning as station_tuning,
)
from .twin import twin_run as twin_run
from .winds import wind_analysis as wind_analysis
