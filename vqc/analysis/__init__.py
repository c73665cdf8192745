"""Solving a cost, and the uncertainty of the solution."""
