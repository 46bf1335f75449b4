# Two batteries in one chamber, each with its own cycler and load. The cyclers share an RS-485 bus.
# Channels that want the same temperature run together; otherwise they take turns. A battery that waits
# is still in the chamber, so give both campaigns limits that allow the other's temperatures.
station: lab1
poll_every: 1 s

devices:
  chamber:
    profile: watlow-f4t
    modbus: {url: "tcp://192.0.2.20:502", unit: 1}
    range: [-20 degC, 80 degC]      # narrower than the profile's, so that `check` refuses a slip of the hand
  cycler_a:
    profile: oracle-200e
    modbus: {url: "rtu:///dev/ttyUSB0?baud=9600&parity=N", unit: 1}
    bulk_charger: {current: 30 A, voltage: 14.4 V, compensation: -18 mV/degC}
    external_load: {current: 65 A}
  load_a:
    profile: rigol-dl3021
    visa: "TCPIP::192.0.2.12::INSTR"
  cycler_b:
    profile: oracle-200e
    modbus: {url: "rtu:///dev/ttyUSB0?baud=9600&parity=N", unit: 2}
    bulk_charger: {current: 30 A, voltage: 14.4 V, compensation: -18 mV/degC}
    external_load: {current: 65 A}
  load_b:
    profile: rigol-dl3021
    visa: "TCPIP::192.0.2.13::INSTR"

channels:
  - name: a
    devices: [cycler_a, load_a, chamber]
  - name: b
    devices: [cycler_b, load_b, chamber]
