# An example to copy: a programmable charger on Modbus, with a thermometer on the battery.
# It is a pattern, not a product. Enter the addresses, scales and limits from your charger's manual,
# save the file beside your rig file, and compare `orchestrator probe` with the charger's display.
registers:
  voltage: {address: 0, table: input, type: int32, scale: 0.001}     # mV
  current: {address: 2, table: input, type: int32, scale: 0.001}     # mA; positive charges
  battery_temperature: {address: 4, table: input, type: int16, scale: 0.1, valid: [-50, 150]}
  set_voltage: {address: 0, scale: 0.001}
  set_current: {address: 1, scale: 0.001}
  output: {address: 2}

current_noise: 50 mA               # the most that it reads when no current flows

supplies:
  charger:
    max_current: 30 A
    max_voltage: 30 V
    current: set_current
    ceiling: set_voltage
    on: {output: 1}
    off: {output: 0}
    backstop: nothing; it holds the last voltage that was set

# Optional. Without these, the driver allows for coarse steps and a soft start.
# resolution: {voltage: 50 mV, current: 25 mA}
# settle: 6 s
