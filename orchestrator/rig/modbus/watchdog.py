"""A Modbus device's own watchdog: arming it, feeding it, and noticing that it has expired."""

from contextlib import AbstractContextManager

from orchestrator.rig.modbus.errors import NotHeld
from orchestrator.rig.modbus.profile import WatchdogMap
from orchestrator.rig.modbus.registers import Unit


class ModbusWatchdog:
    def __init__(
        self, unit: Unit, talking: AbstractContextManager[None], wiring: WatchdogMap, timeout_s: float
    ) -> None:
        self.timeout_s, self.fed_by_any_traffic = timeout_s, wiring.feed is None
        self._unit, self._talking, self._wiring = unit, talking, wiring
        self._settings = {wiring.timeout: timeout_s, **wiring.settings}
        self._when_armed = self._settings | wiring.armed
        self._armed = False
        self._protected: set[str] = set()  # the names of the outputs that are on
        self._was_protecting = False  # at some time since the last check
        self._expiries: float | None = None  # as the device has counted them
        self._unreported = False

    def arm(self) -> None:
        with self._talking:
            self.check()
            self._armed = False
            if self._unit.read(self._when_armed).differences(self._when_armed):
                self._unit.command(self._wiring.stop)
                self._unit.hold(self._settings)
                self._unit.command(self._wiring.start)
            self._write_feed()
            try:
                self._unit.confirm(self._when_armed)
            except NotHeld as error:
                raise NotHeld(f"its watchdog is not armed ({error})") from None
            self._armed = True

    def feed(self) -> None:
        if self._armed and not self.fed_by_any_traffic:
            with self._talking:
                self.check()  # on some devices, feeding would clear an expiry unnoticed
                if self._armed:
                    self._write_feed()

    def protect(self, output: str) -> None:
        """To be called before an output is switched on."""
        self.arm()
        self._protected.add(output)
        self._was_protecting = True

    def forget(self, *outputs: str) -> None:
        self._protected.difference_update(outputs)

    def check(self) -> None:
        """Notes an expiry and clears it, since a device may refuse all other requests until then."""
        if self._has_expired():
            self._unreported |= self._was_protecting
            self._armed = False
            self._unit.command(self._wiring.clear)
        self._was_protecting = bool(self._protected)

    def poll(self) -> tuple[bool, str]:
        """Whether it has expired while an output was on (true once), and how it is no longer armed."""
        self.check()
        if self._protected and self._differences():
            return self._unreported, self._differences()  # asked twice, in case of a wild reply
        return self._unreported, ""

    def reported(self) -> None:
        self._unreported = False

    def _differences(self) -> str:
        return self._unit.read(self._when_armed).differences(self._when_armed)

    def _has_expired(self) -> bool:
        if counter := self._wiring.expiries:
            before, self._expiries = self._expiries, self._unit.read([counter]).raw(counter)
            return before is not None and self._expiries not in (before, 0)  # a restart makes it 0
        expired = self._wiring.expired
        return bool(expired) and not self._unit.read(expired).differences(expired)

    def _write_feed(self) -> None:
        if self._wiring.feed:
            self._unit.beat(self._wiring.feed, self._wiring.feed_value)
