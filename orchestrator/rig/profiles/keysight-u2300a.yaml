# Keysight U2300A series USB DAQ, playing PRBS into a current module and recording the battery.
kind: daq
model: U2351A                      # the output coding of the other models has no source
backstop: its pattern is finite and ends at zero current
module_current: 10 A               # these two are the current module's limits; edit them to suit yours
fastest_clock: 5 kHz
slowest_rate: 3 Hz
most_points: 4000000               # unconfirmed
input_ranges: [1.25 V, 2.5 V, 5 V, 10 V]
output_range: 10 V
output_bits: 16                    # unconfirmed; the series guide gives a 12-bit step for some models
zero_code: 32768                   # the output code for 0 V; unconfirmed
skew: 0.5                          # the inputs share one converter
errors: "SYST:ERR?"

setup:
  - "*RST;*CLS"
  - "TRIG:SOUR NONE"
off:
  - {send: "OUTP OFF", ask: "OUTP?", reply: [0, "OFF"]}
  - {send: "SOUR:VOLT 0,(@{output})", ask: "SOUR:VOLT? (@{output})", reply: 0}
  - "STOP"
input:
  - "ROUT:CHAN:STYP DIFF,(@{channel})"
  - "ROUT:CHAN:POL BIP,(@{channel})"
  - {send: "ROUT:CHAN:RANG {range_volts},(@{channel})", ask: "ROUT:CHAN:RANG? (@{channel})", reply: "{range_volts}"}
enable:                            # with both outputs enabled, it would take a pattern as pairs of points
  - "ROUT:ENAB OFF,(@201,202)"
  - {send: "ROUT:ENAB ON,(@{output})", ask: "ROUT:ENAB? (@{output})", reply: [1, "ON"]}
upload: DATA
play:
  - "APPL:USER (@{output})"
  - {send: "OUTP:WAV:SRAT {rate}", ask: "OUTP:WAV:SRAT?", reply: "{granted}"}
  - {send: "OUTP:WAV:ITER 1", ask: "OUTP:WAV:ITER?", reply: 1}     # 0 would play for ever
sample_rate:
  - "ROUT:SCAN (@{first},{second})"
  - {send: "ACQ:SRAT {rate}", ask: "ACQ:SRAT?", reply: "{granted}"}
points:
  - {send: "ACQ:POIN {points}", ask: "ACQ:POIN?", reply: "{granted}"}
start: [DIG, OUTP ON]              # the capture first, so that it misses nothing
done: "WAV:COMP?"
fetch: "WAV:DATA?"
