# yaml-language-server: $schema=campaign.schema.json
# Endurance in cycles for a stationary lead-acid battery. Each cycle draws a fixed charge, and puts back
# that charge times the charge factor. A capacity check follows each group of cycles.
name: lead-acid-endurance

parameters:
  groups: 20
  cycles: 50
  depth: 40 %
  charge_factor: 108 %
  longest_recharge: 22 h  # a new battery may take less than the factor asks for
  end_of_life: 80 %
  float: 12 h

battery:
  name: Yuasa NPL65-12i
  chemistry: lead-acid
  capacity: 65 Ah
  end_of_discharge: 10.5 V
  bulk: {current: 13 A, voltage: 14.4 V}
  float: {current: 5 A, voltage: 13.65 V}
  compensation: {slope: -18 mV/degC, reference: 20 degC}

limits:
  undervoltage: {below: 9.35 V, action: end_step}
  overvoltage: 15.6 V
  battery_temperature: 50 degC

sample_every: 1 min

procedures:
  full_charge:
    - bulk_charge: 8 h
    - float_charge: $float
  reference_test:
    - do: full_charge
    - capacity_check: {current: C/20, label: reference}
    - do: full_charge

steps:
  - do: reference_test
  - repeat:
      as: group
      times: $groups
      until: {capacity_below: $end_of_life of first_capacity}
      steps:
        - repeat:
            as: cycle
            times: $cycles
            steps:
              - discharge: {current: C/5, until: {charge: $depth}, label: endurance}
              - bulk_charge:
                  until: {charge: $charge_factor of last_discharge}
                  for: $longest_recharge
                  label: recharge
        - do: reference_test
