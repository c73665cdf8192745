from vqc.kernels.varying import Scales

__all__ = ["Scales"]
