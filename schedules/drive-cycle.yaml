# yaml-language-server: $schema=campaign.schema.json
# Plays a load in watts, lap after lap, until the cell is empty. drive-cycle.csv is a made-up town drive
# with regenerative braking, sized for one cell. Replace it with your own.
name: drive-cycle

parameters:
  file: drive-cycle.csv
  start: 95 %  # leaves room for the first braking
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
  - set_soc: {to: $start, current: C/3}
  - repeat:
      as: lap
      until: {voltage_below: 3.0 V}
      steps:
        - profile: {file: $file, positive: discharge, sample_every: 2 s, label: drive}
  - rest: $settle
  - set_soc: {to: 50 %, current: C/3}  # for storage
