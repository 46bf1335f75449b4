# Keysight 34970A, reading temperatures one input at a time.
kind: thermometer
model: [34970A, 34972A]
errors: "SYST:ERR?"

sensors:
  K:
    - "CONF:TEMP TC,K,(@{channel})"
    - "UNIT:TEMP C,(@{channel})"
    - "TEMP:TRAN:TC:RJUN:TYPE INT,(@{channel})"    # after a reset it assumes a junction at 0 degC
    - {send: "TEMP:TRAN:TC:CHEC ON,(@{channel})", ask: "TEMP:TRAN:TC:CHEC? (@{channel})", reply: 1}
  J:
    - "CONF:TEMP TC,J,(@{channel})"
    - "UNIT:TEMP C,(@{channel})"
    - "TEMP:TRAN:TC:RJUN:TYPE INT,(@{channel})"
    - {send: "TEMP:TRAN:TC:CHEC ON,(@{channel})", ask: "TEMP:TRAN:TC:CHEC? (@{channel})", reply: 1}
  T:
    - "CONF:TEMP TC,T,(@{channel})"
    - "UNIT:TEMP C,(@{channel})"
    - "TEMP:TRAN:TC:RJUN:TYPE INT,(@{channel})"
    - {send: "TEMP:TRAN:TC:CHEC ON,(@{channel})", ask: "TEMP:TRAN:TC:CHEC? (@{channel})", reply: 1}
  thermistor_10k:
    - {send: "CONF:TEMP THER,10000,(@{channel})", ask: "CONF? (@{channel})", reply: "*TEMP*"}
    - "UNIT:TEMP C,(@{channel})"
  pt100:
    - {send: "CONF:TEMP RTD,85,(@{channel})", ask: "CONF? (@{channel})", reply: "*TEMP*"}
    - "UNIT:TEMP C,(@{channel})"
  pt100_four_wire:
    - {send: "CONF:TEMP FRTD,85,(@{channel})", ask: "CONF? (@{channel})", reply: "*TEMP*"}
    - "UNIT:TEMP C,(@{channel})"
measure:
  - {send: "ROUT:SCAN (@{channel})", ask: "READ?", reply: "{degc}"}
