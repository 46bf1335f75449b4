"""Instruments reached through VISA: GPIB, serial, USB and LAN."""
