# Riden RD6018 supply, on RTU at 115200 baud. The maker publishes no register list: these addresses
# are from the public drivers Baldanos/rd6006 and ShayBox/Riden. It has only met the emulator.
# It has no watchdog, so put it behind a permit relay. What it reads and draws while off is unconfirmed,
# so the channel needs another voltmeter.
registers:
  model: {address: 0}
  set_voltage: {address: 8, scale: 0.01}
  set_current: {address: 9, scale: 0.01}
  voltage: {address: 10, scale: 0.01, if: driving}
  current: {address: 11, scale: 0.01}
  protection: {address: 16, if: driving, alarm: its over-voltage or over-current protection has tripped}
  regulation: {address: 17, names: {0: constant voltage, 1: constant current}}
  output: {address: 18}
  probe_sign: {address: 34}
  probe: {address: 35, negative_if: probe_sign, valid: [-40, 125]}   # its external thermometer, in degC
  on_at_power_up: {address: 68}    # unconfirmed

identity:                          # another model would take the same number for another current
  model: [60180, 60181, 60182, 60183, 60184, 60185, 60186, 60187, 60188, 60189]
setup: {on_at_power_up: 0}
resolution: {voltage: 10 mV, current: 10 mA}
current_noise: 30 mA

supplies:
  output:
    max_current: 18 A
    max_voltage: 60 V
    current: set_current
    ceiling: set_voltage
    on: {output: 1}
    off: {output: 0}
    backstop: nothing; it holds the last voltage that was set
