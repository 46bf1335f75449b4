# yaml-language-server: $schema=campaign.schema.json
# Aging with the cycles handed to the cycler's own firmware, so that they go on while the PC is down.
# The PC still logs every phase and keeps the interlocks whenever it is there.
name: firmware-aging

parameters:
  groups: 20
  cycles: 10
  float: 12 h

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
  battery_temperature: 70 degC

steps:
  - repeat:
      as: group
      times: $groups
      until: {capacity_below: 5 %}
      steps:
        - chamber: 60 degC
        - firmware: {program: cycle_group, cycles: $cycles, current: 1C, end_voltage: 10 V}
        - chamber: off
        - float_charge: $float
        - rest: {until: {battery_below: 25 degC}, timeout: 24 h}
        # The cycler has only the 1C load, at which even a new battery gives under half its rating.
        - firmware: {program: capacity_test, current: 1C, end_voltage: 10 V, label: 1C}
