"""Derivatives that JAX does not give by itself, or gives too dearly."""
