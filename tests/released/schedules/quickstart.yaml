# yaml-language-server: $schema=campaign.schema.json
# The aging campaign in small: two groups of two hot cycles, each followed by a capacity check and
# by impedance at 100, 85 and 0 % charge. About five days of battery time.
name: quickstart

parameters:
  groups: 2
  cycles: 2
  temperature: 60 degC
  settle: 30 min
  clocks: [0.5 Hz, 4 Hz, 64 Hz, 500 Hz]

battery:
  name: Yuasa NPL65-12i
  chemistry: lead-acid
  capacity: 65 Ah
  end_of_discharge: 10.5 V
  bulk: {current: 30 A, voltage: 14.4 V}
  float: {current: 5 A, voltage: 13.65 V}
  compensation: {slope: -18 mV/degC, reference: 20 degC}

limits:
  undervoltage:  # a worn battery collapses under load; that ends the discharge, not the campaign
    - {below: 9.99 V, for: 10 s, action: end_step}
    - {below: 9.35 V, action: end_step}
  overvoltage: 15.6 V
  charge_current: 36 A
  discharge_current: 80 A
  battery_temperature: 70 degC
  chamber_temperature: 70 degC
  runaway_margin: 6 K

sample_every: 2 min

defaults:
  prbs: {amplitude: 4 A, bits: 6, clocks: $clocks}

procedures:
  recharge:
    - bulk_charge: 3 h
    - float_charge: 3 h
  impedance:
    - rest: $settle
    - prbs: discharge
    - prbs: charge
    - prbs: bipolar

steps:
  - repeat:
      as: group
      times: $groups
      steps:
        - chamber: $temperature
        - repeat:
            as: cycle
            times: $cycles
            steps:
              - bulk_charge: 3 h
              - discharge: {current: 1C, until: {voltage_below: 10 V}}
        - chamber: off
        - do: recharge
        - rest: {until: {battery_below: 25 degC}, timeout: 24 h}
        - capacity_check: C/20
        - do: recharge
        - do: {procedure: impedance, label: soc100}
        - set_soc: {to: 85 %, current: 5 A}
        - do: {procedure: impedance, label: soc85}
        - discharge: C/20
        - do: {procedure: impedance, label: soc0}
  - do: recharge  # never leave a lead-acid battery flat
