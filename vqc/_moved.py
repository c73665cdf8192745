"""Earlier homes of public names. Imports and pickles that name them keep working."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each new package, with the modules that it took in: "old path" or "old path:new name".
_HOMES = {
    "costs": "histograms.model:counts histograms.special tuning.gaussian tuning.likelihood",
    "cycling": "analysis.cycles analysis.cycling:scheme analysis.hybrid",
    "fields": """analysis.field:analysis analysis.influence analysis.local_sd:kriging
        analysis.successive analysis.trend covariance.summation""",
    "histograms.barwell": "histograms.fit histograms.settings",
    "io.departures": "io.dart io.gsi io.ioda io.odb io.pairs",
    "io.grids": "io.gridded:reader",
    "kernels": "covariance.kernels:base covariance.wind",
    "minimisers": "tuning.parameters",
    "spatial": "analysis.interpolation covariance.neighbours",
    "workflows.observation_errors": "workflows.reconditioning",
    "workflows.stations": """workflows.demonstration workflows.station_covariance:covariance
        workflows.tuning""",
    "workflows.winds": "workflows.wind_covariance:covariance",
}
_MOVED = {"vqc.covariance.geometry": "vqc.kernels"} | {
    f"vqc.{old}": f"vqc.{home}.{new or old.split('.')[-1]}"
    for home, modules in _HOMES.items()
    for old, _, new in (module.partition(":") for module in modules.split())
}


class _Aliases(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])


def keep_old_paths() -> None:
    sys.meta_path.append(_Aliases())
