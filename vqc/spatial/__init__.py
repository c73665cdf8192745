"""Geometry, and the host's plans: neighbours, tiles and interpolation."""
