"""Twin experiments from a config."""
