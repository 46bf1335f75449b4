"""What every emulated device has: a state, terminals, seeded noise and a line that can misbehave."""

from math import inf
from random import Random
from typing import Any, Generic, TypeVar

from orchestrator.twin.cell import Cell
from orchestrator.twin.emulators.ports import Responder
from orchestrator.twin.emulators.wiring import EmulatedSource, EmulatedWiring

Options = TypeVar("Options")

NEAR_CUTOFF = 1.05  # of a cut-off voltage; under this, a device looks at the battery every second


class Emulator(Generic[Options]):
    powers_battery = False

    def __init__(
        self, name: str, options: Options, wiring: EmulatedWiring, on_serial: bool, seed: int
    ) -> None:
        self.name, self.options, self.wiring, self.on_serial = name, options, wiring, on_serial
        self.world = wiring.world
        self.random = Random(f"{seed} {name}")
        self.state: dict[str, Any] = {}  # all that a snapshot keeps, so JSON only
        self.deaf = self.garbles = False
        self.late_s = 0.0
        self.power_up()

    def power_up(self) -> None:
        """Take the state that the device has when it is switched on."""
        raise NotImplementedError

    def drive(self) -> None:
        """Make the terminals follow the state. Called after every command."""

    def tick(self, seconds: float) -> float:
        """Do what the device does by itself in this time. Returns how soon it must look again."""
        return inf

    @property
    def cell(self) -> Cell | None:
        return self.wiring.cell(self.name)

    @property
    def voltage_v(self) -> float:
        return cell.voltage_v if (cell := self.cell) else 0.0

    @property
    def current_a(self) -> float:
        """Through the source that `offer` gave."""
        return self.wiring.current_from(self.name, self.name)

    def offer(self, source: EmulatedSource | None) -> None:
        """For a device with one source, which bears its name."""
        self.wiring.offer(self.name, {} if source is None else {self.name: source})

    def patience(self, cutoff_v: float) -> float:
        return 1.0 if self.voltage_v < cutoff_v * NEAR_CUTOFF else inf

    def measure(self, value: float, step: float, noise: float = 0.4) -> float:
        """As a converter reads it. The noise is in steps, rms."""
        return round(value / step + self.random.gauss(0, noise)) * step

    def deliver(self, used: int, reply: bytes, ending: bytes = b"") -> Responder:
        if not reply:
            return Responder(used)
        if self.garbles:
            reply = bytes(byte ^ 0xA5 for byte in reply)
        late_s, self.late_s, self.garbles = self.late_s, 0.0, False
        return Responder(used, reply + ending, late_s)
