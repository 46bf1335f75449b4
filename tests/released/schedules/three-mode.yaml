# yaml-language-server: $schema=campaign.schema.json
# Impedance by discharge, charge and bipolar PRBS, when full, at 85 % and when empty (after Fairweather).
# The modes agree at 85 %; on a full battery the charge mode reads far higher than the others.
name: three-mode

parameters:
  conditioning: 5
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

defaults:
  prbs: {amplitude: 4 A, clocks: $clocks}

procedures:
  impedance:
    - rest: $settle
    - prbs: discharge
    - prbs: charge
    - prbs: bipolar

steps:
  - repeat:  # a new battery needs a few cycles to reach its capacity
      as: cycle
      times: $conditioning
      steps:
        - bulk_charge: 3 h
        - float_charge: $float
        - capacity_check: C/20
  - bulk_charge: 3 h
  - float_charge: $float
  - do: {procedure: impedance, label: soc100}
  - set_soc: {to: 85 %, current: 5 A}
  - do: {procedure: impedance, label: soc85}
  - discharge: C/20
  - do: {procedure: impedance, label: soc0}
  - bulk_charge: 3 h
