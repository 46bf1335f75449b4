# yaml-language-server: $schema=campaign.schema.json
# The low-frequency impedance of a lithium-ion cell, with all the tones played at once (after Farrow).
# It takes only as long as the slowest tone, but each tone gets a share of the current.
name: multitone

parameters:
  frequencies: [20 uHz, 50 uHz, 110 uHz, 230 uHz, 530 uHz, 1.1 mHz, 2.3 mHz, 5.3 mHz]
  periods: 6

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

steps:
  - charge: {current: 1 A, voltage: 4.2 V, until: {current_below: 100 mA}, timeout: 6 h}
  - set_soc: {to: 60 %, current: 1 A}
  - rest: {for: 12 h, until: {dv_dt_below: 1 mV/h}}
  - multitone: {frequencies: $frequencies, periods: $periods, max_current: 100 mA, max_charge: 42 mAh}
