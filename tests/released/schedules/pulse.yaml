# yaml-language-server: $schema=campaign.schema.json
# A discharge pulse: the voltage's instant step gives Ri, its slow recovery Rt, and the time that
# takes Rt·Cs. Readings come every 0.1 s, so Ri includes any quicker part of Rt, as on the twin.
name: pulse

parameters:
  current: 12 A  # fits a 200 W load; the published test used 20 A
  float: 12 h
  settle: 4 h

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
  - set_soc: {to: 85 %, current: 5 A}  # clear of the surface charge of a full battery
  - rest: $settle
  - pulse: {current: $current, for: 10 s, recovery: 30 s}
