"""Differentiable variational analysis and quality control.

Names load on first use, so that `import vqc` is quick and brings in only what is needed.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
