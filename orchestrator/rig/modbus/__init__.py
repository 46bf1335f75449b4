"""Cyclers, chambers and relay modules on Modbus, each described by a register map."""
