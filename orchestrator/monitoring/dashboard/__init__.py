"""The read-only live page, with its health check and metrics."""
