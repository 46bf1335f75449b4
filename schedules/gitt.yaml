# yaml-language-server: $schema=campaign.schema.json
# Galvanostatic intermittent titration (GITT): short pulses with long rests, down to empty and back up.
# The voltage at the end of each rest is the open-circuit voltage at that state of charge.
name: gitt

parameters:
  current: C/10
  pulse: 30 min
  settle: 2 h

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

steps:
  - bulk_charge: {until: {current_below: C/50}}
  - rest: {for: $settle, label: gitt_rest}
  - repeat:
      as: titration
      until: {voltage_below: 3.0 V}
      steps:
        - discharge: {current: $current, for: $pulse, sample_every: 5 s, label: gitt_pulse}
        - rest: {for: $settle, label: gitt_rest}
  - repeat:
      as: titration
      until: {voltage_above: 4.2 V}
      steps:
        - charge:
            current: $current
            for: $pulse
            until: {voltage_above: 4.2 V}
            sample_every: 5 s
            label: gitt_pulse
        - rest: {for: $settle, label: gitt_rest}
  - set_soc: {to: 50 %, current: C/3}  # for storage
