"""Which emulator stands in for which profile."""

from orchestrator.errors import BadInput
from orchestrator.rig.file import RigFile
from orchestrator.rig.visa.profile import parse_profile
from orchestrator.twin.emulators.chambers import Eurotherm2400, Eurotherm3200, WatlowF4, WatlowF4T
from orchestrator.twin.emulators.daq import U2300A
from orchestrator.twin.emulators.ea import EaPsb
from orchestrator.twin.emulators.icpdas import ET7019Z, ET7060
from orchestrator.twin.emulators.mapped import MappedUnit
from orchestrator.twin.emulators.modbus import EmulatedUnit
from orchestrator.twin.emulators.oracle import Oracle
from orchestrator.twin.emulators.plain import E5270B, HM8143
from orchestrator.twin.emulators.riden import RD6006, RD6018
from orchestrator.twin.emulators.rigol import DL3021, DP832
from orchestrator.twin.emulators.rp7900 import RP7900
from orchestrator.twin.emulators.scpi_load import ScpiLoad
from orchestrator.twin.emulators.smu import HP66332A, Keithley2460
from orchestrator.twin.emulators.thermometer import Keysight34970A
from orchestrator.twin.emulators.visa import EmulatedInstrument
from orchestrator.twin.emulators.wago import Wago750

UNITS: dict[str, type[EmulatedUnit]] = {
    "oracle-200e": Oracle,
    "watlow-f4": WatlowF4,
    "watlow-f4t": WatlowF4T,
    "eurotherm-2400": Eurotherm2400,
    "eurotherm-3200": Eurotherm3200,
    "icpdas-et7060": ET7060,
    "icpdas-et7019z": ET7019Z,
    "wago-750": Wago750,
    "riden-rd6006": RD6006,
    "riden-rd6018": RD6018,
}
INSTRUMENTS: dict[str, type[EmulatedInstrument]] = {
    "agilent-e5270b": E5270B,
    "ea-psb": EaPsb,
    "hameg-hm8143": HM8143,
    "hp-66332a": HP66332A,
    "keithley-2460": Keithley2460,
    "keysight-34970a": Keysight34970A,
    "keysight-rp7900": RP7900,
    "keysight-u2300a": U2300A,
    "rigol-dl3021": DL3021,
    "rigol-dp832": DP832,
}


def unit_model(rig: RigFile, device: str) -> type[EmulatedUnit]:
    return UNITS.get(rig.devices[device].profile.lower(), MappedUnit)


def instrument_model(rig: RigFile, device: str) -> type[EmulatedInstrument]:
    """Raises BadInput if there is none."""
    if model := INSTRUMENTS.get(rig.devices[device].profile.lower()):
        return model
    file = rig.profiles[device]
    if ScpiLoad.suits(parse_profile(file.text, file.name)):
        return ScpiLoad
    message = (
        f"`{device}` has no emulator. To simulate this rig, give it one of {', '.join(INSTRUMENTS)}, "
        "or a load's profile with the commands of deploy/profiles/scpi-load.yaml"
    )
    raise BadInput(rig.document.problem(("devices", device, "profile"), message))
