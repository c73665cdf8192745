"""Diagnosing observation errors, and reconditioning their matrix."""

import lazy_loader

__getattr__ = lazy_loader.attach(
    __name__, [], {"diagnosis": ["ErrorDiagnosis", "diagnose_errors"]}
)[0]
