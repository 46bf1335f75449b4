"""A run's tables, and the files they are written to."""
