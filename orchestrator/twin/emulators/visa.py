"""What all VISA instruments share, whether or not they speak SCPI."""

from functools import cached_property
from typing import ClassVar

from orchestrator.rig.visa.options import VisaOptions
from orchestrator.rig.visa.profile import SourceProfile, VisaProfile, parse_profile
from orchestrator.twin.emulators.emulator import Emulator
from orchestrator.twin.emulators.ports import Response


class EmulatedInstrument(Emulator[VisaOptions]):
    RS232: ClassVar[bool] = False  # it has a serial port
    SPARE_NOISE: ClassVar[float] = 0.8  # the share of its `current_noise` that flaws may use

    def answer(self, heard: bytes) -> Response:
        """Obey the first message in what has arrived."""
        raise NotImplementedError

    @cached_property
    def profile(self) -> VisaProfile:
        file = self.wiring.rig.profiles[self.name]
        return parse_profile(file.text, file.name)

    @property
    def source_profile(self) -> SourceProfile:
        assert isinstance(self.profile, SourceProfile)
        return self.profile

    @property
    def spare_noise_a(self) -> float:
        return self.SPARE_NOISE * self.source_profile.current_noise if self.powers_battery else 0.0

    def reply(self, used: int, text: bytes, ending: bytes) -> Response:
        return self.respond(used, text, self.link_errors.next_request(), ending) if text else Response(used)
