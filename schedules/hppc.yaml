# yaml-language-server: $schema=campaign.schema.json
# Hybrid pulse power characterisation (HPPC). A discharge pulse and a charge pulse at each state of
# charge give the resistance there, and the power that the cell can give and take.
name: hppc

parameters:
  levels: [90 %, 80 %, 70 %, 60 %, 50 %, 40 %, 30 %, 20 %, 10 %]
  discharge_pulse: 1C
  charge_pulse: 0.75C
  settle: 1 h

battery:
  name: NMC 18650
  chemistry: lithium-ion
  capacity: 2400 mAh
  end_of_discharge: 3.0 V
  bulk: {current: C/2, voltage: 4.2 V}

limits:
  undervoltage: 2.75 V
  overvoltage: 4.3 V
  battery_temperature: 55 degC
  min_charge_temperature: 0 degC

procedures:
  full_charge:
    - bulk_charge: {until: {current_below: C/20}}
    - rest: $settle

steps:
  - do: full_charge
  - capacity_check: {current: C/3, label: reference}
  - do: full_charge
  - for_each:
      as: level
      in: $levels
      steps:
        - set_soc: {to: $level, current: C/3}
        - rest: {for: $settle, label: hppc_rest}
        - discharge: {current: $discharge_pulse, for: 10 s, sample_every: 0.1 s, label: hppc_discharge}
        - rest: {for: 40 s, sample_every: 1 s, label: hppc_recovery}
        - charge: {current: $charge_pulse, voltage: 4.2 V, for: 10 s, sample_every: 0.1 s, label: hppc_charge}
  - set_soc: {to: 50 %, current: C/3}  # for storage
