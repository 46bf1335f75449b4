"""The daemon, its queues, calendar and configuration, and runs in the foreground."""
