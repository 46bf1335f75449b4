"""What each `analyze` command does: read the file, hand it to the analysis, and word the result."""
