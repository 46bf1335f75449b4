# yaml-language-server: $schema=campaign.schema.json
# Impedance against temperature at 85 % charge (after Fairweather). Needs a chamber that can cool.
name: temperature-sweep

parameters:
  temperatures: [-20 degC, -10 degC, 0 degC, 10 degC, 20 degC, 30 degC, 40 degC, 50 degC]
  float: 12 h
  soak: 6 h
  clocks: [0.5 Hz, 2 Hz, 8 Hz, 32 Hz, 125 Hz, 250 Hz, 500 Hz, 1250 Hz]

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
  battery_temperature: 60 degC

steps:
  - bulk_charge: 3 h
  - float_charge: $float
  - set_soc: {to: 85 %, current: 5 A}
  - for_each:
      as: temperature
      in: $temperatures
      steps:
        - soak: {setpoint: $temperature, for: $soak, timeout: 48 h}
        - prbs: {mode: bipolar, amplitude: 4 A, clocks: $clocks}
  - chamber: off
