# yaml-language-server: $schema=campaign.schema.json
# Capacity at several rates, each from full. Time against current gives the Peukert exponent.
# These rates fit a 200 W load and a fixed 65 A one; the published test used 0.05, 0.25, 0.5 and 1C.
name: rate-test

parameters:
  rates: [0.05C, 0.1C, 0.15C, 1C]
  float: 12 h
  settle: 5 h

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
  - for_each:
      as: rate
      in: $rates
      steps:
        - bulk_charge: 3 h
        - float_charge: $float
        - rest: $settle
        - capacity_check: $rate
  - bulk_charge: 3 h
