"""Table readers, exports, the report and the live page."""
