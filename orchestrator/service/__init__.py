"""The loop, the daemon, and everything that runs beside them."""
