# The aging rig: a cycler for the heavy currents, a load for the light ones, a DAQ for PRBS, and a chamber.
# Put in your own addresses, then run `orchestrator probe --rig` on this file.
station: lab1
poll_every: 1 s

devices:
  cycler:
    profile: oracle-200e            # our own register map; check it against your firmware
    modbus: {url: "rtu:///dev/ttyUSB0?baud=9600&parity=N", unit: 1}   # rtu+tcp://host:4001 through a bridge
    # The cycler can only switch these two, so a step must ask for what they are rated at.
    bulk_charger: {current: 30 A, voltage: 14.4 V, compensation: -18 mV/degC}
    external_load: {current: 65 A}
  chamber:
    profile: watlow-f4
    modbus: {url: "rtu:///dev/ttyUSB1?baud=9600&parity=N", unit: 1}
  load:
    profile: rigol-dl3021
    visa: "TCPIP::192.0.2.12::INSTR"
  daq:
    profile: keysight-u2300a
    visa: "USB0::0x0957::0x0F18::SERIAL::0::INSTR"
    output: {channel: 201, gain: 1 A/V}      # to the current module
    voltage: {channel: 101, gain: 2 V/V}     # behind a divider
    current: {channel: 102, gain: 1 A/V}

channels:
  - name: a
    devices: [cycler, load, daq, chamber]    # the first that can deliver a step gets it
