# yaml-language-server: $schema=campaign.schema.json
# A standby battery's routine health check. The first pulse removes the surface charge; how far the
# voltage recovers in 5 s after the second is the figure to trend from check to check.
name: two-pulse

parameters:
  current: 12 A  # fits a 200 W load; the published test used 20 A
  checks: 12
  interval: 7 d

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

sample_every: 1 min

steps:
  - bulk_charge: 3 h
  - repeat:
      as: check
      times: $checks
      steps:
        - float_charge: $interval
        - two_pulse: {current: $current, for: 10 s, rest: 10 s}
