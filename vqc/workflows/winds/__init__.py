"""From aircraft reports to winds and flight times."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, [], {"analysis": ["WindAnalysis", "analyse_winds"]})[0]
