# Watlow F4 chamber controller. Addresses from Espec's ChamberConnectLibrary and TestEquity's manuals.
# It has only met the emulator. The chamber's builder chooses which event output is the power switch:
# if yours is not event 1, copy this file and change `power` (2000, 2010 ... 2070).
registers:
  chamber_temperature: {address: 100, type: int16, decimals: decimals, degrees: units, invalid_if: input_error}
  input_error: {address: 101}
  setpoint: {address: 300, type: int16, decimals: decimals, degrees: units}
  decimals: {address: 606}
  units: {address: 901, names: {0: degF, 1: degC}}
  power: {address: 2000}

chamber:
  range: [-50 degC, 150 degC]
  on: {power: 1}
  off: {power: 0}
