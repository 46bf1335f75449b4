# A supply that also sinks, as the whole cycler: 5 A, up to 20 V.
# Without its relay option it drains a battery slightly even when off, so unplug between campaigns.
station: lab1
poll_every: 1 s

devices:
  supply:
    profile: hp-66332a
    visa: "GPIB0::5::INSTR"              # with option 760 fitted, add `features: [relay]`
  thermometer:
    profile: keysight-34970a
    visa: "GPIB0::9::INSTR"
    battery: {channel: 101, sensor: K}   # a thermocouple on the battery

channels:
  - name: a
    devices: [supply, thermometer]
