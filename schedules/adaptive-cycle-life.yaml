# yaml-language-server: $schema=campaign.schema.json
# Cycle life with few reference tests while nothing changes, and many once the capacity has begun to fall
# or the resistance to rise. The tests then cover the part of the life where the cell fails.
name: adaptive-cycle-life

parameters:
  cycles: 1000
  seldom: 100 cycles
  often: 20 cycles
  capacity_moved: 95 %
  resistance_moved: 110 %
  end_of_life: 80 %
  current: 1C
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
    - do: full_charge
    - capacity_check: {current: C/3, label: reference}
    - do: full_charge
    - set_soc: {to: 50 %, current: C/3}
    - rest: $settle
    - pulse: {current: 1C, label: reference}
  cycle:
    - bulk_charge: {until: {current_below: C/20}, label: cycling}
    - rest: 10 min
    - discharge: {current: $current, label: cycling}
    - rest: 10 min

steps:
  - repeat:
      as: cycle
      times: $cycles
      until: {capacity_below: $end_of_life of first_capacity}
      steps:
        - if:
            when: {capacity_below: $capacity_moved of first_capacity, resistance_above: $resistance_moved}
            steps:
              - if: {when: {every: $often}, steps: [do: reference_test]}
            else:
              - if: {when: {every: $seldom}, steps: [do: reference_test]}
        - do: cycle
  - do: reference_test  # which also leaves the cell half full, for storage
