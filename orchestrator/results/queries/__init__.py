"""Reads a stored run's steps, samples and measurements."""
