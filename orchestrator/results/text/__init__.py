"""Results for a terminal, or as JSON."""
