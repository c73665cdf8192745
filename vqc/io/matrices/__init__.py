"""Covariance matrices, in each format."""
