"""Barwell's (1992) fit of a Gaussian on a flat floor: his first guess, steps and range search."""
