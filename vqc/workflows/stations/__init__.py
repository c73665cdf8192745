"""Station reports, which flow one way: read, select, tune, check, solve, label."""
