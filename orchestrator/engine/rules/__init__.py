"""The interlocks' rules, one class for each. `interlocks.py` ranks them."""
