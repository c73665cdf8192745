"""From observations at points to a field: exactly, fast, or by successive correction."""
