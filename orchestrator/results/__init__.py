"""What a stored run holds and shows: queries, health, exports, text and the report."""
