"""From a table of values to the fit of each group's histogram."""
