"""A plain electronic load, for a user's own profile that keeps to the usual SCPI commands."""

from math import inf
from typing import ClassVar

from orchestrator.rig.visa.profile import SourceProfile, VisaProfile
from orchestrator.twin.emulators.scpi import Scpi, Setting, command, knows, number, switch, word
from orchestrator.twin.emulators.wiring import steady


class ScpiLoad(Scpi):
    """Its model and ratings are those of the profile. At its cut-off, the input switches off."""

    POWERS_BATTERY = True
    SPARE_NOISE = 0.95
    NO_ERROR, NUMBER = '0,"No error"', "{:.6f}"
    SETTINGS: ClassVar = {
        "function": Setting("[SOURce]:FUNCtion", "CURR", word("CURRent")),
        "amps": Setting("[SOURce]:CURRent[:LEVel][:IMMediate]", 0.0, number(0, 1e4)),
        "cutoff_v": Setting("[SOURce]:VOLTage[:LEVel]:OFF", 0.0, number(0, 1e4)),
        "input": Setting("[SOURce]:INPut[:STATe]", False, switch),
    }

    @classmethod
    def suits(cls, profile: VisaProfile) -> bool:
        """Whether this is the profile of a load, and has only commands that the emulator knows."""
        if not isinstance(profile, SourceProfile) or profile.does != "discharge":
            return False
        lines = [
            text
            for _, _, commands in profile.sections()
            for each in commands
            for text in (each.send, each.ask)
        ]
        return all(knows(cls, line) for line in (*lines, profile.identify, profile.errors) if line)

    @property
    def identity(self) -> str:
        if patterns := self.profile.identity:  # some instruments do not give the usual four fields
            return patterns[0].replace("*", self.serial).replace("?", "0")
        return f"orchestrator emulator,{self.profile.model[0].replace('*', '')},{self.serial},1.0"

    def drive(self) -> None:
        self.offer(steady(-self.state["amps"]) if self.state["input"] else None)

    def tick(self, seconds: float) -> float:
        if not self.state["input"]:
            return inf
        stop_v = self.state["cutoff_v"] * (1 + self.flaws.knee)
        if self.voltage_v <= stop_v:
            self.state["input"] = False
            self.drive()
        return self.next_look_s(stop_v)

    @command("SYSTem:REMote", "SYSTem:LOCal")
    def _remote(self) -> None:
        """It obeys in either mode."""

    @command("MEASure[:SCALar]:VOLTage[:DC]?")
    def _volts(self) -> float:
        return self.read_voltage(self.voltage_v, 1e-4, 2)

    @command("MEASure[:SCALar]:CURRent[:DC]?")
    def _amps(self) -> float:
        amps = self.read_current(self.current_a, 1e-5)
        return -amps if self.source_profile.positive == "discharge" else amps
