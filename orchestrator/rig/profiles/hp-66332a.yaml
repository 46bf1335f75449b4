# HP/Agilent 66332A supply, which also sinks. Its current setting is a magnitude.
kind: source
model: 66332A
does: both
backstop: it settles at the set voltage, charging or discharging
envelope: [{current: 5.1188 A, up_to: 20.475 V}]
resolution: {voltage: 5 mV, current: 1 mA}
current_noise: 10 mA
fastest_clock: 1 Hz
features: [relay]                  # option 760
open_when_off: relay               # without it, "off" draws about 15 mA, and idle draws less
errors: "SYST:ERR?"

setup:
  - {ask: "SYST:LANG?", reply: SCPI, means: "it must speak SCPI: send SYST:LANG SCPI"}
  - {send: "SYST:REM", if: serial}
  - "CURR:PROT:STAT 0"             # it would trip on entering constant current
  - "VOLT:PROT 22"                 # a battery can damage the crowbar
  - "SENS:CURR:RANG 5"
  - "SENS:SWE:TINT 15.6E-6"
  - "SENS:SWE:POIN 2565"           # 40 ms, two periods of 50 Hz
idle:                              # on, at 0 A and the battery's own voltage
  - {send: "CURR 0", ask: "CURR?", reply: 0}
  - {send: "OUTP:REL ON", if: relay}
  - {send: "VOLT {battery_volts}", ask: "VOLT?", reply: "{battery_volts}"}
  - {send: "OUTP ON", ask: "OUTP?", reply: 1}
off:
  - "CURR 0"
  - {send: "OUTP OFF", ask: "OUTP?", reply: 0}
  - {send: "OUTP:REL OFF", ask: "OUTP:REL?", reply: 0, if: relay}
levels:
  - {send: "VOLT {volts}", ask: "VOLT?", reply: "{volts}"}
  - {send: "CURR {amps}", ask: "CURR?", reply: "{amps}"}
on:
  - {send: "OUTP ON", ask: "OUTP?", reply: 1}
measure:
  - {ask: "MEAS:VOLT?;CURR?", reply: "{volts};{amps}"}
watch:
  - {ask: "OUTP?", reply: 1, means: its output is off}
alarms:
  - {ask: "STAT:QUES:COND?", reply: "{status}", mask: 19, means: "its over-voltage, over-current or overheating protection has tripped"}
