"""Station reports, which flow one way: read, select, tune, check, solve, label."""

import lazy_loader

__getattr__ = lazy_loader.attach(
    __name__, [], {"analysis": ["StationAnalysis", "analyse_stations"]}
)[0]
