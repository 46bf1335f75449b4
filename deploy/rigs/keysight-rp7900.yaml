# A Keysight RP7900 as the whole cycler. It sources and sinks, and its own watchdog switches it off
# if the PC goes silent. Check the ratings in its profile against your model.
station: lab1
poll_every: 1 s

devices:
  supply:
    profile: keysight-rp7900
    visa: "TCPIP::192.0.2.14::5025::SOCKET"
    watchdog: 10 s                       # any traffic feeds it, so let no other program poll it
  thermometer:
    profile: keysight-34970a
    visa: "GPIB0::9::INSTR"
    battery: {channel: 101, sensor: K}   # a thermocouple on the battery

channels:
  - name: a
    devices: [supply, thermometer]
