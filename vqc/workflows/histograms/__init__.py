"""From a table of values to the fit of each group's histogram."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, [], {"fits": ["GroupFits", "fit_groups"]})[0]
