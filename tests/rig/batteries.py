"""Batteries for the emulated rigs."""

from orchestrator.model.program import Battery

VRLA = Battery("vrla", "lead-acid", 65, 10.5, 14.4, 13.65)
SMALL = Battery("small", "lead-acid", 7, 10.5, 14.4, 13.65)
CELL = Battery("18650", "lithium-ion", 2.4, 3.0, 4.2)
