"""Minimisers for any JAX function: one driver, one status, one implicit derivative."""
