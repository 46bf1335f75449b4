"""The step machine and its interlocks. No I/O and no clock."""
