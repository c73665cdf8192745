"""One analysis window after another."""
