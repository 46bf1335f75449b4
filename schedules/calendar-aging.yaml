# yaml-language-server: $schema=campaign.schema.json
# Stores a cell warm at a set state of charge, with a reference test at 25 degC after each period.
name: calendar-aging

parameters:
  periods: 12
  storage: 30 d
  temperature: 45 degC
  soc: 80 %
  end_of_life: 80 %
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

sample_every: 30 s

procedures:
  full_charge:
    - bulk_charge: {until: {current_below: C/20}}
    - rest: $settle
  reference_test:
    - soak: {setpoint: 25 degC, for: $settle}
    - do: full_charge
    - capacity_check: {current: C/3, label: reference}
    - do: full_charge
    - set_soc: {to: 50 %, current: C/3}
    - rest: $settle
    - pulse: {current: 1C, label: reference}

steps:
  - do: reference_test
  - repeat:
      as: period
      times: $periods
      until: {capacity_below: $end_of_life of first_capacity}
      steps:
        - set_soc: {to: $soc, current: C/3}
        - soak: {setpoint: $temperature, for: $storage, sample_every: 1 h, label: storage}
        - do: reference_test
  - chamber: off
