# A parameter analyser as the whole cycler, for coin cells and for small sine currents: 100 mA.
station: lab1
poll_every: 1 s

devices:
  smu:
    profile: agilent-e5270b
    visa: "GPIB0::17::INSTR"
    channel: 2
    return_channel: 4                    # held at 0 V; leave out if the cell returns to the ground unit
  thermometer:
    profile: keysight-34970a
    visa: "GPIB0::9::INSTR"
    battery: {channel: 101, sensor: K}   # a thermocouple on the battery

channels:
  - name: a
    devices: [smu, thermometer]
