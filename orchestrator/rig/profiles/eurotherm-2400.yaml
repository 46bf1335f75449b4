# Eurotherm 2400. Addresses from the maker's Series 2000 communications handbook (HA026230).
# It has only met the emulator. Temperatures use the floating-point mirror at 32768 + 2 x address,
# which does not depend on the display's decimals. Off is manual mode with no output; the standby
# register (199) is only read, since a wrong value there can spoil the calibration.
registers:
  chamber_temperature: {address: 32770, type: float32, degrees: units, invalid_if: sensor_break}
  setpoint: {address: 32772, type: float32, degrees: units}   # in EEPROM; written only when it differs
  output: {address: 3, type: int16}
  sensor_break: {address: 75, bit: 5}
  loop_break: {address: 75, bit: 6, alarm: its control loop is broken}
  standby: {address: 199, alarm: it is in standby or configuration mode and will not heat}
  manual: {address: 273}
  remote: {address: 276, optional: true}   # 1 would make it follow another set-point than ours
  units: {address: 516, names: {0: degC, 1: degF, 2: K}}

chamber:
  range: [-50 degC, 150 degC]
  on: {remote: 0, manual: 0}
  off: {manual: 1, output: 0}
