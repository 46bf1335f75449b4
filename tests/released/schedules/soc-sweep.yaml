# yaml-language-server: $schema=campaign.schema.json
# Impedance against state of charge, from full to empty (after Fairweather).
# A tenth of the capacity is two hours at C/20. Each spectrum is labelled with its state of charge.
name: soc-sweep

parameters:
  levels: [100 %, 90 %, 80 %, 70 %, 60 %, 50 %, 40 %, 30 %, 20 %, 10 %, 0 %]
  float: 12 h
  settle: 4 h
  clocks: [0.5 Hz, 2 Hz, 8 Hz, 32 Hz, 125 Hz, 250 Hz, 500 Hz, 1250 Hz]

battery:
  name: Yuasa NPL65-12i
  capacity: 65 Ah
  end_of_discharge: 10.5 V
  bulk: {current: 30 A, voltage: 14.4 V}
  float: {current: 5 A, voltage: 13.65 V}
  compensation: {slope: -18 mV/degC, reference: 20 degC}

limits:
  undervoltage: {below: 9.35 V, action: end_step}
  overvoltage: 15.6 V
  battery_temperature: 50 degC

steps:
  - bulk_charge: 3 h
  - float_charge: $float
  - for_each:
      as: level
      in: $levels
      steps:
        - set_soc: {to: $level, current: C/20}
        - rest: $settle
        - prbs: {mode: bipolar, amplitude: 4 A, clocks: $clocks}
  - bulk_charge: 3 h
