"""Covariances as operators, and the kernels that define them."""
