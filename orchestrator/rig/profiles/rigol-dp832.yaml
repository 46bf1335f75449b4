# Rigol DP832 supply, channel 1 or 2. It only charges, so pair it with a load, which is also the
# voltmeter at rest: what the DP832 reads with its output off is unconfirmed.
kind: source
model: [DP832, DP832A]
does: charge
backstop: it settles at the set voltage, and has its over-voltage protection
envelope: [{current: 3 A, up_to: 30 V}]
current_noise: 10 mA
fastest_clock: 1 Hz
channels: [1, 2]
errors: "SYST:ERR?"

off:
  - {send: ":OUTP CH{channel},OFF", ask: ":OUTP? CH{channel}", reply: "OFF"}
start:
  - ":INST:NSEL {channel}"
  - ":OUTP:OCP OFF"                # it would trip on entering constant current
  - ":OUTP:OVP:VAL {trip_volts}"
  - ":OUTP:OVP ON"
  - ":OUTP:OVP:CLEAR"
levels:
  - {send: ":SOUR{channel}:VOLT {volts}", ask: ":SOUR{channel}:VOLT?", reply: "{volts}"}
  - {send: ":SOUR{channel}:CURR {amps}", ask: ":SOUR{channel}:CURR?", reply: "{amps}"}
on:
  - {send: ":OUTP CH{channel},ON", ask: ":OUTP? CH{channel}", reply: "ON"}
measure:
  - {ask: ":MEAS:ALL? CH{channel}", reply: "{volts},{amps},*", if: driving}
watch:
  - {ask: ":OUTP? CH{channel}", reply: "ON", if: driving, means: its output is off}
  - {ask: ":OUTP? CH{channel}", reply: "OFF", if: idle, means: its output was on}
alarms:
  - {send: ":INST:NSEL {channel}", ask: ":OUTP:OVP:QUES?", reply: "NO", means: its over-voltage protection has tripped}
