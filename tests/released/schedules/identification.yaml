# yaml-language-server: $schema=campaign.schema.json
# One discharge and its recovery, from which `orchestrator analyze identify` finds the parameters of a
# lead-acid model (after Guo, Birmingham). With a run kept in a database:
#   orchestrator export last samples -o log.csv && orchestrator analyze identify log.csv --cells 6
name: identification

parameters:
  current: 0.8 A
  charge: 12 h
  settle: 2 h
  recovery: 1 h

battery:
  name: 12 V 1.3 Ah VRLA
  capacity: 1.3 Ah
  end_of_discharge: 10.5 V
  bulk: {current: 0.3C, voltage: 14.4 V}

limits:
  undervoltage: 9.6 V
  overvoltage: 15 V
  battery_temperature: 50 degC

steps:
  - bulk_charge: $charge
  - rest: $settle
  - capacity_check: {current: $current, sample_every: 2 s, label: identify}
  - rest: {for: $recovery, sample_every: 2 s, label: identify}
  - bulk_charge: $charge
