# A bench supply charges (3 A) and an electronic load discharges (40 A, 200 W).
# A current that changes sign is passed from one to the other. The load is the voltmeter.
station: lab1
poll_every: 1 s

devices:
  supply:
    profile: rigol-dp832
    visa: "TCPIP::192.0.2.11::INSTR"
    channel: 1
  load:
    profile: rigol-dl3021
    visa: "TCPIP::192.0.2.12::INSTR"
  thermometer:
    profile: keysight-34970a
    visa: "GPIB0::9::INSTR"
    battery: {channel: 101, sensor: K}   # a thermocouple on the battery

channels:
  - name: a
    devices: [load, supply, thermometer]
