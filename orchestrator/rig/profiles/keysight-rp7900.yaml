# Keysight RP793xA and RP794xA: a regenerative supply with a watchdog of its own.
# Commands from the maker's Operating and Service Guide. It has only met the emulator.
# It runs in current priority, because in voltage priority switching on pulls on the battery.
kind: source
model: [RP7935A, "RP793?A", "RP794?A"]
does: both
backstop: it holds the ceiling, or switches off at the cut-off voltage
envelope: [{current: 100 A, up_to: 160 V}]   # unconfirmed; the instrument refuses what its model cannot give
max_voltage: 20 V                  # raise it in the rig file, up to your model's rating
power: 5000 W
current_noise: 100 mA
errors: "SYST:ERR?"

off:
  - {send: OUTP OFF, ask: "OUTP?", reply: 0}
start:
  - OUTP:PROT:CLE                  # it would put the output back as it was, but that is off here
  - {send: FUNC CURR, ask: "FUNC?", reply: CURR}
  - "VOLT:PROT {trip_volts}"
  - {send: "VOLT:PROT:LOW:STAT ON", ask: "VOLT:PROT:LOW:STAT?", reply: 1}
levels:
  - {send: "VOLT:LIM {ceiling_volts}", ask: "VOLT:LIM?", reply: "{ceiling_volts}"}
  - {send: "VOLT:PROT:LOW {cutoff_volts}", ask: "VOLT:PROT:LOW?", reply: "{cutoff_volts}"}
  - {send: "CURR {signed_amps}", ask: "CURR?", reply: "{signed_amps}"}
on:
  - {send: OUTP ON, ask: "OUTP?", reply: 1}
measure:
  - {ask: "MEAS:VOLT?", reply: "{volts}"}
  - {ask: "FETC:CURR?", reply: "{amps}"}     # of the same instant
watch:
  - {ask: "OUTP?", reply: 1, if: driving, means: its output is off}
  - {ask: "OUTP?", reply: 0, if: idle, means: its output was on}
alarms:
  - {ask: "STAT:QUES:COND?", reply: "{status}", mask: 4735, means: one of its protections has tripped}
cut_off:                           # after any trip, OUTP? still gives 1
  - {ask: "STAT:QUES2:COND?", reply: "{status}", mask: 64}

watchdog:                          # any SCPI traffic feeds it, from any program
  arm:
    - {send: "OUTP:PROT:WDOG:DEL {seconds}", ask: "OUTP:PROT:WDOG:DEL?", reply: "{seconds}"}
    - {send: "OUTP:PROT:WDOG ON", ask: "OUTP:PROT:WDOG?", reply: 1}
  expired:
    - {ask: "STAT:QUES:COND?", reply: "{status}", mask: 2048}
