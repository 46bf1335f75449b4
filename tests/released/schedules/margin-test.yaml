# yaml-language-server: $schema=campaign.schema.json
# Can the battery carry its load? With the charger turned down to `voltage`, it has to.
# A sound battery ends the test on time; a weak one falls to the charger and ends on voltage.
name: margin-test

parameters:
  load: 10 A
  voltage: 12 V
  duration: 30 min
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
  - margin_test: {current: $load, voltage: $voltage, for: $duration}
  - float_charge: $float
