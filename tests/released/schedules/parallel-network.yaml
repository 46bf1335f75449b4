# yaml-language-server: $schema=campaign.schema.json
# PRBS on a battery with a supercapacitor across it, or on an UltraBattery (after Fairweather).
# The `parallel-branch` circuit tells the two apart: its Cx is the capacitor, plus what it reads on the
# battery alone (about 20 F on the twin).
name: parallel-network

parameters:
  supercapacitor: 100 F
  float: 12 h
  settle: 4 h
  clocks: [0.5 Hz, 2 Hz, 8 Hz, 32 Hz, 125 Hz, 250 Hz, 500 Hz, 1250 Hz]

battery:
  name: Yuasa NPL65-12i
  capacity: 65 Ah
  end_of_discharge: 10.5 V
  bulk: {current: 30 A, voltage: 14.4 V}
  float: {current: 5 A, voltage: 13.65 V}
  compensation: {slope: -18 mV/degC, reference: 20 degC}
  supercapacitor: $supercapacitor  # tells the twin; a real rig just measures what is there

limits:
  undervoltage: {below: 9.35 V, action: end_step}
  overvoltage: 15.6 V
  battery_temperature: 50 degC

steps:
  - bulk_charge: 3 h
  - float_charge: $float
  - set_soc: {to: 85 %, current: 5 A}
  - rest: $settle
  - prbs: {mode: bipolar, amplitude: 4 A, clocks: $clocks}
