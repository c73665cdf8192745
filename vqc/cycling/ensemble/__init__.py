"""Cycling with an ensemble as B: the ETKF, the IEnKS, and their baselines."""
