"""Simulated batteries and chambers, and the emulated instruments in front of them."""
