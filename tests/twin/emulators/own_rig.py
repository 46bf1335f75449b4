"""A user's own Modbus charger and SCPI load, as profiles and as bare clients."""

from orchestrator.rig.file import parse_rig
from orchestrator.twin.emulators.lab import Lab
from orchestrator.twin.flaws import Flaws
from tests.twin.emulators.clients import BATTERY, Modbus, Wire

MILLIVOLTS, MILLIAMPS, DECIKELVIN, CEILING, CURRENT, OUTPUT = range(6)
CHARGER = """
registers:
  voltage: {address: 0, type: int16, scale: 0.001}
  current: {address: 1, type: int16, scale: 0.001}
  battery_temperature: {address: 2, type: int16, scale: 0.1}
  set_voltage: {address: 3, scale: 0.001}
  set_current: {address: 4, scale: 0.001}
  output: {address: 5}
current_noise: 50 mA
supplies:
  out: {max_current: 20 A, current: set_current, ceiling: set_voltage, on: {output: 1}, off: {output: 0}}
"""
LOAD = """
kind: source
model: EL-1
does: discharge
backstop: its cut-off
envelope: [{current: 70 A, up_to: 60 V}]
current_noise: 100 mA
positive: discharge
off: [{send: INP OFF, ask: "INP?", reply: 0}]
levels: ["VOLT:OFF {volts}", "CURR {amps}"]
on: [INP ON]
measure: [{ask: "MEAS:VOLT?", reply: "{volts}"}, {ask: "MEAS:CURR?", reply: "{amps}"}]
"""
RIG = """
station: own
devices:
  load: {profile: load.yaml, visa: "TCPIP::load.invalid::INSTR"}
  charger: {profile: charger.yaml, modbus: {url: "tcp://charger.invalid"}}
  meter: {profile: modbus-meter, modbus: {url: "tcp://meter.invalid"}}
channels: [{name: a, devices: [load, charger, meter]}]
"""


class OwnRig:
    def __init__(self, folder, flaws=None, battery=BATTERY, seed=0, **sizes):
        (folder / "charger.yaml").write_text(CHARGER)
        (folder / "load.yaml").write_text(LOAD)
        rig = parse_rig(RIG, "rig.yaml", folder)
        self.lab = Lab(battery, rig, seed=seed, flaws=flaws or Flaws(**sizes))
        self.cell = self.lab.cells["a"]
        self.load, self.charger = Wire(self.lab, "load"), Modbus(self.lab, "charger")
        self.meter = Modbus(self.lab, "meter")

    def discharge(self, amps, seconds, cutoff_v=0):
        self.load.send(f"VOLT:OFF {cutoff_v}", f"CURR {amps}", "INP ON")
        self.lab.advance(seconds)

    def charge(self, amps, volts):
        self.load.send("INP OFF")
        assert self.charger.write(CEILING, round(volts * 1000), round(amps * 1000), 1) == 0

    def polls(self, query, count):
        return [self.lab.advance(1) or self.load.number(query) for _ in range(count)]
