"""Tracing users' functions, and compiling with them."""
