# A low-cost rig for a 12 V lead-acid string with a tap on each cell. A Riden supply charges, and an
# electronic load discharges. Neither has a watchdog, so both are behind a permit relay.
# The load is the voltmeter: its sense leads must be on the battery's side of the contactor.
station: lab1
poll_every: 1 s

devices:
  load:
    profile: rigol-dl3021
    visa: "TCPIP::192.0.2.12::INSTR"
    features: [four_wire]
  supply:
    profile: riden-rd6006                # riden-rd6018 for the 18 A model, which counts current differently
    modbus: {url: "rtu:///dev/ttyUSB0?baud=115200", unit: 1}
  inputs:
    profile: icpdas-et7019z              # check how far one input may float above another before wiring
    modbus: {url: "tcp://192.0.2.31:502", unit: 1}
  io:
    profile: icpdas-et7060
    modbus: {url: "tcp://192.0.2.30:502", unit: 1}

channels:
  - name: a
    devices: [load, supply]
    permit: {device: io, relay: relay1, feedback: input1}
    sensors:
      battery_temperature: {device: inputs, input: ai6, sensor: K}
      lid: {device: inputs, input: ai7, sensor: K, measures: battery_temperature}
      cell1: {device: inputs, input: ai0, sensor: 5 V, measures: cell_voltage}
      cell2: {device: inputs, input: ai1, sensor: 5 V, measures: cell_voltage}
      cell3: {device: inputs, input: ai2, sensor: 5 V, measures: cell_voltage}
      cell4: {device: inputs, input: ai3, sensor: 5 V, measures: cell_voltage}
      cell5: {device: inputs, input: ai4, sensor: 5 V, measures: cell_voltage}
      cell6: {device: inputs, input: ai5, sensor: 5 V, measures: cell_voltage}
