# Keithley 2460 source-measure unit. It sources a voltage, and the current limit sets the rate.
kind: source
model: MODEL 2460
does: both
backstop: it settles at the set voltage, charging or discharging
envelope:                          # unconfirmed
  - {current: 7 A, up_to: 7 V}
  - {current: 5 A, up_to: 10 V}
  - {current: 4 A, up_to: 20 V}
  - {current: 1 A, up_to: 100 V}
max_voltage: 20 V                  # idle, its open terminals can rise to this; a higher battery is drained
least_current: 1 uA
resolution: {voltage: 0.1 mV, current: 1 uA}
current_noise: 1 mA
fastest_clock: 2 Hz
features: [four_wire, rear]
errors: "SYST:ERR?"

setup:
  - {ask: "*LANG?", reply: SCPI, means: "it must speak SCPI: send *LANG SCPI and restart it"}
  - "OUTP:CURR:SMOD HIMP"          # or else "off" is a 0 V source, which drains the battery
  - "OUTP:VOLT:SMOD HIMP"
  - {send: "ROUT:TERM REAR", ask: "ROUT:TERM?", reply: REAR, if: rear}
  - {send: "ROUT:TERM FRON", ask: "ROUT:TERM?", reply: "FRON*", unless: rear}
  # With remote sense on and no sense leads, it would not hold the battery to its ceiling.
  - {send: "SENS:CURR:RSEN ON", ask: "SENS:CURR:RSEN?", reply: 1, if: four_wire}
  - {send: "SENS:VOLT:RSEN ON", ask: "SENS:VOLT:RSEN?", reply: 1, if: four_wire}
  - {send: "SENS:CURR:RSEN OFF", ask: "SENS:CURR:RSEN?", reply: 0, unless: four_wire}
  - {send: "SENS:VOLT:RSEN OFF", ask: "SENS:VOLT:RSEN?", reply: 0, unless: four_wire}
  - "SOUR:VOLT:READ:BACK ON"
idle:                              # on, sourcing 0 A
  - "OUTP:CURR:SMOD HIMP"
  - "OUTP:VOLT:SMOD HIMP"
  - "OUTP OFF"
  - {send: "SOUR:FUNC CURR", ask: "SOUR:FUNC?", reply: CURR}
  - {send: "SOUR:CURR 0", ask: "SOUR:CURR?", reply: 0}
  - "SOUR:CURR:RANG 0.001"
  - 'SENS:FUNC "VOLT"'
  - "SENS:VOLT:RANG {max_volts}"
  - {send: "SOUR:CURR:VLIM {max_volts}", ask: "SOUR:CURR:VLIM?", reply: "{max_volts}"}
  - {send: "OUTP ON", ask: "OUTP?", reply: 1}
off:                               # a reset or a power cycle undoes HIMP
  - "OUTP:CURR:SMOD HIMP"
  - "OUTP:VOLT:SMOD HIMP"
  - {send: "OUTP OFF", ask: "OUTP?", reply: 0}
  - {ask: "OUTP:CURR:SMOD?", reply: "HIMP*", means: it drains the battery while off}
  - {ask: "OUTP:VOLT:SMOD?", reply: "HIMP*", means: it drains the battery while off}
start:
  - "OUTP:CURR:SMOD HIMP"
  - "OUTP:VOLT:SMOD HIMP"
  - "OUTP OFF"
  - {send: "SOUR:FUNC VOLT", ask: "SOUR:FUNC?", reply: VOLT}
  - 'SENS:FUNC "CURR"'
  - "SENS:CURR:RANG:AUTO ON"       # a fixed range would put a floor under the current limit
  - "SOUR:VOLT:ILIM 0.001"         # the old levels may not fit the new range
  - "SOUR:VOLT 0"
  - "SOUR:VOLT:RANG {range_volts}"
levels:
  - {send: "SOUR:VOLT {volts}", ask: "SOUR:VOLT?", reply: "{volts}"}
  - {send: "SOUR:VOLT:ILIM {amps}", ask: "SOUR:VOLT:ILIM?", reply: "{amps}"}
on:
  - {send: "OUTP ON", ask: "OUTP?", reply: 1}
measure:
  - {ask: 'READ? "defbuffer1", SOUR, READ', reply: "{volts},{amps}", if: driving}
  - {ask: 'READ? "defbuffer1", SOUR, READ', reply: "{amps},{volts}", if: idle}
watch:
  - {ask: "OUTP?", reply: 1, means: its output is off}
  - {ask: "SOUR:FUNC?", reply: VOLT, if: driving}
  - {ask: "SOUR:FUNC?", reply: CURR, if: idle}
  - {ask: "ROUT:TERM?", reply: REAR, if: rear}
  - {ask: "ROUT:TERM?", reply: "FRON*", unless: rear}
  - {ask: "SENS:CURR:RSEN?", reply: 1, if: [driving, four_wire]}
  - {ask: "SENS:VOLT:RSEN?", reply: 1, if: [idle, four_wire]}
  - {ask: "SENS:CURR:RSEN?", reply: 0, if: driving, unless: four_wire}
  - {ask: "SENS:VOLT:RSEN?", reply: 0, if: idle, unless: four_wire}
probe:
  - {ask: "OUTP?", reply: "*"}
  - {ask: "OUTP:VOLT:SMOD?", reply: "*"}
  - {ask: "SOUR:FUNC?", reply: "*"}
  - {ask: 'READ? "defbuffer1", SOUR, READ', reply: "{sourced},{sensed}"}
