"""Diagnosing observation errors, and reconditioning their matrix."""
