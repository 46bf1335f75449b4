"""One channel's use of its chamber, which other channels may share."""

import math

from orchestrator.rig.arbiter import Arbiter
from orchestrator.rig.instrument import Instrument
from orchestrator.rig.modbus.parts import ModbusChamber


class Heater:
    def __init__(self, channel: str, chamber: ModbusChamber, instrument: Instrument, arbiter: Arbiter | None):
        """`arbiter` is None if no other channel is in the chamber."""
        self.instrument = instrument
        self._channel, self._chamber, self._arbiter = channel, chamber, arbiter
        self._degc: float | None = math.nan  # as last set; NaN equals nothing, so it stands for unknown

    def forget(self) -> None:
        """Its setting is unknown, so the next `set` writes it."""
        self._degc = math.nan

    def set(self, degc: float | None) -> None:
        """None is off. During a ramp, `degc` differs from the temperature that was claimed."""
        if not self._has_claimed(degc):
            self.forget()
            self.leave()
        elif self._degc != degc:
            self.forget()
            if degc is None:
                self._chamber.set(None)
            else:
                self.instrument.use(self._chamber.set, degc)
            self._degc = degc

    def leave(self) -> None:
        """Switches it off, unless it is on for another channel."""
        with self.instrument.lock:  # or another channel could switch it on between the test and the write
            if not self.is_on_for_others():
                self.instrument.device.off()

    def is_on_for_others(self) -> bool:
        holders = self._arbiter.holders(self._chamber.name) if self._arbiter else {}
        return self._channel not in holders and any(degc is not None for degc in holders.values())

    def _has_claimed(self, degc: float | None) -> bool:
        if self._arbiter is None:
            return True
        holders = self._arbiter.holders(self._chamber.name)
        return self._channel in holders and (holders[self._channel] is None) == (degc is None)
