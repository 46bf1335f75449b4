"""The campaign file format, and the program it compiles to."""
