# yaml-language-server: $schema=campaign.schema.json
# A very slow discharge and charge. The mean of the two curves is close to the open-circuit voltage (OCV).
name: pseudo-ocv

parameters:
  current: C/25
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

sample_every: 1 min

steps:
  - bulk_charge: {until: {current_below: C/50}}
  - rest: $settle
  - capacity_check: {current: $current, label: ocv_discharge}
  - rest: $settle
  - charge: {current: $current, until: {voltage_above: 4.2 V}, label: ocv_charge}
  - set_soc: {to: 50 %, current: C/3}  # for storage
