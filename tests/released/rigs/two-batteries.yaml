# Two batteries take turns on one supply and one load, so that one can charge while the other discharges.
# Each source reaches each battery through its own relay, and is never on both. Wire the relays as
# change-over pairs if you can, so that a welded contact cannot join the two batteries.
station: lab1
poll_every: 1 s

devices:
  supply:
    profile: rigol-dp832
    visa: "TCPIP::192.0.2.11::INSTR"
  load:
    profile: rigol-dl3021
    visa: "TCPIP::192.0.2.12::INSTR"
  relays:
    profile: modbus-relays
    modbus: {url: "rtu:///dev/ttyUSB0?baud=9600&parity=N", unit: 1}
  meter_a:                          # a battery needs its own voltmeter, for when both its relays are open
    profile: modbus-meter
    modbus: {url: "rtu:///dev/ttyUSB0?baud=9600&parity=N", unit: 2}
  meter_b:
    profile: modbus-meter
    modbus: {url: "rtu:///dev/ttyUSB0?baud=9600&parity=N", unit: 3}

channels:
  - name: a
    devices: [meter_a, supply, load]
    relays:
      supply: {device: relays, relay: relay1}
      load: {device: relays, relay: relay2}
  - name: b
    devices: [meter_b, supply, load]
    relays:
      supply: {device: relays, relay: relay3}
      load: {device: relays, relay: relay4}
