# Eurotherm 3200. Addresses from the maker's handbook (HA028651); `manual` and `units` are assumed to be
# the 2400's, so check them with `orchestrator probe`. It has only met the emulator.
# 100,000 changes of set-point wear out its EEPROM. The driver writes one only when the controller holds
# another value, so a campaign spends one write for each change of temperature.
registers:
  chamber_temperature: {address: 32770, type: float32, degrees: units, invalid_if: sensor_break}
  setpoint: {address: 32772, type: float32, degrees: units}
  output: {address: 3, type: int16}                           # the output in manual mode
  sensor_break: {address: 75, bit: 5}
  loop_break: {address: 75, bit: 6, alarm: its control loop is broken}
  manual: {address: 273}
  remote: {address: 276, optional: true}   # 1 would make it follow another set-point than ours
  units: {address: 516, names: {0: degC, 1: degF, 2: K}}

chamber:
  range: [-50 degC, 150 degC]
  on: {remote: 0, manual: 0}
  off: {manual: 1, output: 0}
