# yaml-language-server: $schema=campaign.schema.json
# Cycles a lithium-ion cell, and after each group sweeps its impedance down to 20 µHz (after Farrow,
# Waikato). The low end follows a constant-phase element, whose α and CF move as the cell ages.
# One full sweep takes a week.
name: 18650-cycling

parameters:
  groups: 20
  cycles: 50
  settle: 1 h
  periods: 6
  frequencies: [500 mHz, 200 mHz, 100 mHz, 80 mHz, 50 mHz, 20 mHz, 10 mHz, 8 mHz, 5 mHz, 2 mHz, 1 mHz,
                800 uHz, 500 uHz, 200 uHz, 100 uHz, 80 uHz, 50 uHz, 20 uHz]

battery:
  name: NMC 18650
  chemistry: lithium-ion
  capacity: 2400 mAh
  end_of_discharge: 3.0 V
  bulk: {current: 1 A, voltage: 4.2 V}

limits:
  undervoltage: 2.75 V
  overvoltage: 4.3 V
  battery_temperature: 55 degC

procedures:
  recharge:
    - charge: {current: 1 A, voltage: 4.2 V, until: {current_below: 100 mA}, timeout: 6 h}

steps:
  - repeat:
      as: group
      times: $groups
      steps:
        - repeat:
            as: cycle
            times: $cycles
            steps:
              - do: recharge
              - capacity_check: 1 A
        - do: recharge
        - set_soc: {to: 60 %, current: 1 A}
        - rest: $settle  # cycling just before a sweep pollutes it
        - sine_sweep: {frequencies: $frequencies, periods: $periods, max_current: 100 mA, max_charge: 42 mAh}
