# A source-measure unit as the whole cycler: 7 A on a single cell, 4 A on a 12 V battery.
station: lab1
poll_every: 1 s

devices:
  smu:
    profile: keithley-2460
    visa: "TCPIP::192.0.2.10::5025::SOCKET"
    features: [four_wire]                # leave out if the sense leads are not on the battery
  thermometer:
    profile: keysight-34970a
    visa: "GPIB0::9::INSTR"
    battery: {channel: 101, sensor: K}   # a thermocouple on the battery

channels:
  - name: a
    devices: [smu, thermometer]
