"""Observations that change from time to time, as arrays whose shapes do not."""
