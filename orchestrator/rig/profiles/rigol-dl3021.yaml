# Rigol DL3021 electronic load, always in battery mode, whose stop voltage needs no PC.
kind: source
model: [DL3021, DL3021A]
does: discharge
backstop: its battery mode stops at the cut-off voltage
envelope: [{current: 40 A, up_to: 150 V}]
power: 200 W
current_ranges: [4 A, 40 A]
current_noise: 20 mA
fastest_clock: 0.5 Hz              # its readings refresh about once a second
fastest_tone: 5 mHz                # a reading that old is then 2 % out in the impedance
positive: discharge
features: [four_wire]
errors: "SYST:ERR?"
stray: "0"                         # some units send this line after a measurement

setup:
  - {send: ":SOUR:SENS 1", ask: ":SOUR:SENS?", reply: [1, "ON"], if: four_wire}
  - {send: ":SOUR:SENS 0", ask: ":SOUR:SENS?", reply: [0, "OFF"], unless: four_wire}
off:
  - {send: ":SOUR:INP:STAT OFF", ask: ":SOUR:INP:STAT?", reply: 0}
start:
  # The reply to :SOUR:FUNC:MODE? cannot be trusted. Should it stay in fixed mode, it draws nothing.
  - ":SOUR:CURR:LEV:IMM 0"
  - ":SOUR:FUNC:MODE BATT"
  - ":SOUR:BATT:LEV:IMM 0"         # the old level may not fit the new range
  - {send: ":SOUR:BATT:RANG {range_amps}", ask: ":SOUR:BATT:RANG?", reply: "{range_amps}"}
  - {send: ":SOUR:BATT:VEN 1", ask: ":SOUR:BATT:VEN?", reply: [1, "ON"]}
  - {send: ":SOUR:BATT:CEN 0", ask: ":SOUR:BATT:CEN?", reply: [0, "OFF"]}
  - {send: ":SOUR:BATT:TEN 0", ask: ":SOUR:BATT:TEN?", reply: [0, "OFF"]}
levels:
  - {send: ":SOUR:BATT:VST {volts}", ask: ":SOUR:BATT:VST?", reply: "{volts}"}
  - {send: ":SOUR:BATT:LEV:IMM {amps}", ask: ":SOUR:BATT:LEV:IMM?", reply: "{amps}"}
on:
  - {send: ":SOUR:INP:STAT ON", ask: ":SOUR:INP:STAT?", reply: 1}
measure:
  - {ask: ":MEAS:VOLT?", reply: "{volts}"}
  - {ask: ":MEAS:CURR?", reply: "{amps}"}
watch:
  - {ask: ":SOUR:INP:STAT?", reply: 1, if: driving, means: its input is off}
  - {ask: ":SOUR:INP:STAT?", reply: 0, if: idle, means: its input was on}
  - {ask: ":SOUR:SENS?", reply: [1, "ON"], if: four_wire, means: its remote sense is off}
  - {ask: ":SOUR:SENS?", reply: [0, "OFF"], unless: four_wire, means: its remote sense is on}
