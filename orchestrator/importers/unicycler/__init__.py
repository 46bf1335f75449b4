"""Converts a protocol of the aurora-unicycler package to a campaign."""
