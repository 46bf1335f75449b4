# An example to copy: a plain electronic load that speaks SCPI.
# It is a pattern, not a product. Enter the model, limits and commands from your load's manual,
# save the file beside your rig file, and compare `orchestrator probe` with the load's display.
kind: source
model: LOAD500                     # the second field of its reply to *IDN?
does: discharge
backstop: it switches its input off at the cut-off voltage
envelope: [{current: 30 A, up_to: 150 V}]
power: 500 W
current_noise: 50 mA               # the most that it reads when no current flows
positive: discharge
errors: "SYST:ERR?"

setup:
  - SYST:REM
off:
  - {send: INP OFF, ask: "INP?", reply: [0, "OFF"]}
start:
  - {send: FUNC CURR, ask: "FUNC?", reply: "CURR*"}
levels:
  - {send: "VOLT:OFF {volts}", ask: "VOLT:OFF?", reply: "{volts}"}   # the input must stay off after this
  - {send: "CURR {amps}", ask: "CURR?", reply: "{amps}"}
on:
  - {send: INP ON, ask: "INP?", reply: [1, "ON"]}
measure:
  - {ask: "MEAS:VOLT?", reply: "{volts}"}
  - {ask: "MEAS:CURR?", reply: "{amps}"}
watch:
  - {ask: "INP?", reply: [1, "ON"], if: driving, means: its input is off}
  - {ask: "INP?", reply: [0, "OFF"], if: idle, means: its input was on}
