# Agilent E5270B with E5281B modules, in FLEX commands. Its settings cannot be read back,
# so its error queue is the only witness. A `return_channel` is held at 0 V.
kind: source
model: E5270B
does: both
backstop: it settles at the set voltage, charging or discharging
envelope:                          # the second corner is unconfirmed
  - {current: 100 mA, up_to: 20 V}
  - {current: 20 mA, up_to: 100 V}
max_voltage: 20 V                  # idle, its open terminals can rise to this; a higher battery is drained
least_current: 1 uA
resolution: {voltage: 0.1 mV, current: 1 uA}
current_noise: 0.1 mA
fastest_clock: 2 Hz
channels: [1, 2, 3, 4, 5, 6, 7, 8]
commands_end: CRLF
errors: "ERR?"

setup:
  - FMT 21
idle:                              # connected, sourcing 0 A
  - "CN {channel}"
  - "DI {channel},0,0,{max_volts},1"
  - "CN {return_channel}"
  - "DV {return_channel},0,0,0.1"
off:
  - "CL {channel}"
  - "CL {return_channel}"
levels:
  - "DV {channel},0,{volts},{amps}"
measure:                           # the mask is overflow, oscillation and invalid; a first reading may be stale
  - {ask: "TV {channel},0", reply: ["{status}?V{volts}", "{status}?Z*"], mask: 67}
  - {ask: "TV {channel},0", reply: ["{status}?V{volts}", "{status}?Z*"], mask: 67}
  - {ask: "TV {return_channel},0", reply: ["{status}?V{return_volts}", "{status}?Z*"], mask: 67}
  - {ask: "TV {return_channel},0", reply: ["{status}?V{return_volts}", "{status}?Z*"], mask: 67}
  - {ask: "TI {channel},0", reply: ["{status}?I{amps}", "{status}?Z*"], mask: 67}
  - {ask: "TI {channel},0", reply: ["{status}?I{amps}", "{status}?Z*"], mask: 67}
