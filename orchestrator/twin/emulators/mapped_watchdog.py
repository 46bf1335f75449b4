"""The watchdog of a Modbus device that is emulated from its map. It is off until a client arms it."""

from orchestrator.rig.modbus.profile import Settings, WatchdogMap
from orchestrator.twin.emulators.mapped_registers import MappedRegisters


class MappedWatchdog:
    def __init__(self, spec: WatchdogMap, registers: MappedRegisters) -> None:
        self._spec, self._registers = spec, registers

    def after_write(self, written: set[str], running: bool) -> bool:
        """Whether it runs, now that these registers have been written."""
        spec = self._spec
        if self._commanded(spec.stop, written) or self._commanded(spec.clear, written):
            self._set(spec.expired, False)
        if self._commanded(spec.stop, written):
            self._set(spec.armed, False)
            return False
        if self._commanded(spec.start, written) or (
            not spec.start and written & {spec.timeout, *spec.settings}
        ):
            self._set(spec.armed, True)
            return True
        return running

    def timeout_s(self) -> float | None:
        """None if its settings do not allow it to run."""
        seconds = self._registers.get(self._spec.timeout)
        allowed = (
            seconds > 0 and seconds >= self._spec.shortest and self._registers.holds(self._spec.settings)
        )
        return seconds if allowed else None

    def is_fed_by(self, written: set[str]) -> bool:
        return self._spec.feed is None or self._spec.feed in written

    def show_expiry(self) -> None:
        self._set(self._spec.expired, True)
        if counter := self._spec.expiries:
            self._registers.put({counter: self._registers.get(counter) + 1})

    def _commanded(self, settings: Settings, written: set[str]) -> bool:
        return bool(written & settings.keys()) and self._registers.holds(settings)

    def _set(self, status: Settings, holds: bool) -> None:
        self._registers.put({name: value if holds else float(not value) for name, value in status.items()})
