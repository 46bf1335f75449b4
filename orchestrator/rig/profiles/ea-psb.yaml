# EA Elektro-Automatik PSB 10000, 80 V models: a regenerative supply with a watchdog of its own.
# Commands from the maker's "Programming Guide ModBus & SCPI". It has only met the emulator.
# The limits are those of a small model. For more, copy this file and raise `envelope`, `power`, and
# the two `POW` lines. Unconfirmed: that it charges or discharges towards its set voltage.
kind: source
model: [PSB 10080-60, "PSB 10080-*"]
does: both
backstop: it settles at the set voltage, charging or discharging
envelope: [{current: 60 A, up_to: 80 V}]
power: 1500 W
current_noise: 100 mA
errors: "SYST:ERR?"
pause: 10 ms

setup:
  - {send: SYST:LOCK ON, ask: "SYST:LOCK:OWN?", reply: REMOTE, means: it refuses remote control; close its menu and leave Local}
off:
  - {send: OUTP OFF, ask: "OUTP?", reply: "OFF"}
start:
  - SYST:CONF:MODE UIP
  - POW 1500                       # the power limits bound the current too
  - SINK:POW 1500
  - "VOLT:PROT {trip_volts}"
levels:
  - {send: "VOLT {volts}", ask: "VOLT?", reply: ["{volts}V", "{volts} V"]}
  - {send: "CURR {charge_amps}", ask: "CURR?", reply: ["{charge_amps}A", "{charge_amps} A"]}
  - {send: "SINK:CURR {discharge_amps}", ask: "SINK:CURR?", reply: ["{discharge_amps}A", "{discharge_amps} A"]}
on:
  - {send: OUTP ON, ask: "OUTP?", reply: "ON"}
measure:
  - {ask: "MEAS:VOLT?", reply: ["{volts}V", "{volts} V"]}
  - {ask: "MEAS:CURR?", reply: ["{amps}A", "{amps} A"]}
watch:
  - {ask: "SYST:LOCK:OWN?", reply: REMOTE, means: it has left remote mode}
  - {ask: "OUTP?", reply: "ON", if: driving, means: its output is off}
  - {ask: "OUTP?", reply: "OFF", if: idle, means: its output was on}
alarms:
  - {ask: "STAT:QUES:COND?", reply: "{status}", mask: 63, means: "its voltage, current, power or overheating protection has tripped"}

watchdog:                          # any message on this link feeds it
  longest: 36000 s
  arm:
    # An expiry only ends remote mode. With AUTO here, the current would go on.
    - {send: "POW:STAG:AFT:REM OFF", ask: "POW:STAG:AFT:REM?", reply: "OFF"}
    - {send: "SYST:COMM:MON:TIM {seconds}", ask: "SYST:COMM:MON:TIM?", reply: "{seconds}"}
    - {send: "SYST:COMM:MON:ACT ON", ask: "SYST:COMM:MON:ACT?", reply: "ON"}
  expired:                         # what clears the bit is unconfirmed, so it counts only outside remote mode
    - {ask: "SYST:LOCK:OWN?", reply: REMOTE}
    - {ask: "STAT:OPER:COND?", reply: "{status}", mask: 128}
