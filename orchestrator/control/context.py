"""The bench, clock, database writer and settings that one run uses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from orchestrator.control.clock import Clock
from orchestrator.rig.file import RigFile
from orchestrator.rig.protocols import Bench, DeviceError, Identity
from orchestrator.store.writer import Writer


@dataclass(frozen=True)
class RunContext:
    bench: Bench
    clock: Clock
    writer: Writer
    rig: RigFile | None = None  # a rehearsal has none
    resume_within_s: float = 3600.0  # or the run waits for `ack`
    by_hand: bool = False  # started by a person, who needs no `ack` to go on after a clean stop
    twin: Callable[[], dict[str, Any]] | None = None  # a virtual clock's world, stored with the state
    chamber_fault: Callable[[], str] | None = None  # what endangers the chamber that this channel shares
    sparse: bool = False  # a rehearsal that keeps no samples, so its virtual time leaps further

    @property
    def poll_s(self) -> float:
        return self.rig.poll_every_s if self.rig else 1.0

    @property
    def reconnect_within_s(self) -> float:
        return self.rig.reconnect_within_s if self.rig else 60.0

    def identify(self) -> dict[str, Identity]:
        """Raises DeviceError, also if a device is real and the clock is not."""
        identities = self.bench.identify()
        real = [name for name, each in identities.items() if not each.emulated]
        if real and self.clock.speed != 1:
            raise DeviceError(
                f"`speed: {self.clock.speed:g}` needs emulated devices, but these are real: "
                f"{', '.join(real)}. "
                "Remove `speed` from the rig file"
            )
        return identities
