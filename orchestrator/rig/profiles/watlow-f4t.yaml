# Watlow F4T with data map 1, over Modbus TCP. Addresses from Espec's ChamberConnectLibrary and
# TestEquity's manuals. It has only met the emulator. Copy this file and change `units` to 14080 for
# the serial port, or `power` if the chamber is not switched by event 1.
# The address of the input's error status is unconfirmed, so only `valid` shows a broken sensor. If you
# find it in Watlow's register list, add it here and give the temperature `invalid_if` and `healthy: 61`.
registers:
  chamber_temperature: {address: 27586, type: float32, word_order: low_first, degrees: units, valid: [-90, 250]}
  setpoint: {address: 2782, type: float32, word_order: low_first, degrees: units}
  units: {address: 6730, names: {30: degF, 15: degC}}   # of this link, which may differ from the display's
  power: {address: 16594}
  loop_mode: {address: 2730}   # 10 is auto; in any other the chamber runs but ignores the set-point

chamber:
  range: [-50 degC, 150 degC]
  on: {loop_mode: 10, power: 63}
  off: {power: 62}
