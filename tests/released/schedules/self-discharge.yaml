# yaml-language-server: $schema=campaign.schema.json
# A long rest between capacity checks. The charge that it cost and a recharge brings back gives the
# self-discharge resistance Rd: about 4.8 kΩ for 65 Ah and 3 % a month. What stays lost is aging.
name: self-discharge

parameters:
  storage: 90 d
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
  battery_temperature: 50 degC

steps:
  - bulk_charge: 3 h
  - float_charge: $float
  - capacity_check: {current: C/20, label: before}
  - bulk_charge: 3 h
  - float_charge: $float
  - rest: {for: $storage, sample_every: 1 h, label: storage}
  - capacity_check: {current: C/20, label: after}
  - bulk_charge: 3 h
  - float_charge: $float
  - capacity_check: {current: C/20, label: recharged}
  - bulk_charge: 3 h
