# A supply that also sinks, as the whole cycler: 2 A.
# It reads in steps of 10 mV, which is too coarse for the impedance of a large cell.
station: lab1
poll_every: 1 s

devices:
  supply:
    profile: hameg-hm8143
    visa: "ASRL/dev/ttyUSB0::INSTR"
    channel: 1                           # its output switch works both channels, so leave the other free
  thermometer:
    profile: keysight-34970a
    visa: "GPIB0::9::INSTR"
    battery: {channel: 101, sensor: K}   # a thermocouple on the battery

channels:
  - name: a
    devices: [supply, thermometer]
