"""The Gaussian that fits the posterior at an analysis, and the evidence that follows from it."""
