# Hameg HM8143 supply, which also sinks. It is not SCPI and has no error queue, so all is read back.
# OP0 and OP1 switch both channels.
kind: source
model: HM8143
does: both
backstop: it settles at the set voltage, charging or discharging
envelope: [{current: 2 A, up_to: 30 V}]
resolution: {voltage: 10 mV, current: 1 mA}
current_noise: 3 mA
fastest_clock: 1 Hz
channels: [1, 2]
commands_end: CR
replies_end: CR or LF

setup:
  - CF                             # its fuse would trip on entering constant current
idle:                              # on, at 0 A and the battery's own voltage
  - {send: "SI{channel}:0.000", ask: "RI{channel}", reply: ["I??0.000A", "I???0.000A"]}
  - {send: OP1, wait: 1 s, ask: STA, reply: "OP1*"}
  - {send: "SU{channel}:{battery_volts:05.2f}", ask: "RU{channel}", reply: "U??{battery_volts}V"}
off:
  - "SI{channel}:0.000"
  - {send: OP0, ask: STA, reply: "OP0*"}
levels:
  - {send: "SU{channel}:{volts:05.2f}", ask: "RU{channel}", reply: "U??{volts}V"}
  - {send: "SI{channel}:{amps:.3f}", ask: "RI{channel}", reply: "I??{amps}A"}
on:
  - {send: OP1, wait: 1 s, ask: STA, reply: "OP1*"}
measure:
  - {ask: "MU{channel}", reply: "U??{volts}V"}
  - {ask: "MI{channel}", reply: "I??{amps}A"}
watch:
  - {ask: STA, reply: "OP1*", means: its output is off}
