"""Permit relays. Each holds a contactor in series with all the sources and the heater of its channels.

The module's own watchdog opens the relays when the PC goes silent. Many modules do not latch, so this
code does: once a permit has dropped, it closes again only after its sources are read back as off.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from orchestrator.rig.instrument import Instrument, Jobs, switch_off
from orchestrator.rig.protocols import DeviceError, DeviceReading
from orchestrator.rig.wiring import Contact

CONTACTOR_S = 1.0  # the longest that a contactor may take to follow its relay
FEEDBACK_POLL_S = 0.02


class Drop(NamedTuple):
    """Why a permit has opened unasked."""

    reason: str
    expired: bool  # its watchdog did it


class _Channel(NamedTuple):
    relay: Contact
    feedback: str | None
    off_jobs: Callable[[], Jobs]  # for its sources and its heater


class PermitModule:
    """All the permits of one module, which share its watchdog. Each channel calls it from its own thread."""

    def __init__(self, module: Instrument, now: Callable[[], float] = time.monotonic) -> None:
        self.module, self._now = module, now
        self._lock = threading.RLock()
        self._channels: dict[str, _Channel] = {}
        self._fed_at: dict[str, float] = {}  # by each channel that holds its permit closed
        self._drops: dict[str, Drop] = {}  # by each channel that has yet to be told

    def add(self, channel: str, relay: Contact, feedback: str | None, off_jobs: Callable[[], Jobs]) -> None:
        self._channels[channel] = _Channel(relay, feedback, off_jobs)

    def is_held(self, channel: str) -> bool:
        return channel in self._fed_at

    def hold(self, channel: str) -> bool:
        """Closes the permit if it is open, and returns whether it was. Raises DeviceError."""
        with self._lock:
            if drop := self._drops.get(channel):
                raise DeviceError(drop.reason)
            if was_open := not self._holders(channel):
                self._close(channel)
            self._fed_at.setdefault(channel, self._now())
            return was_open

    def release(self, channel: str) -> None:
        """Opens the permit, unless another channel holds it. Raises DeviceError."""
        with self._lock:
            self._fed_at.pop(channel, None)
            if not self._holders(channel):
                self._open(channel)

    def drop(self, channel: str, reason: str, expired: bool = False) -> None:
        """Opens the permit, whoever holds it. Raises DeviceError."""
        with self._lock:
            for holder in self._holders(channel):
                del self._fed_at[holder]
                self._drops[holder] = Drop(reason, expired)
            self._open(channel)

    def fed(self, channel: str) -> None:
        with self._lock:
            if channel in self._fed_at:
                self._fed_at[channel] = self._now()

    def drop_if_silent(self) -> None:
        """To be called before the module is polled.

        After a freeze, the first request may close a module's relays again, so the sources go off before
        it. And if only one channel has frozen, the others' polls would keep the watchdog from expiring.
        """
        name, watchdog = self.module.name, self.module.device.watchdog
        if not watchdog:
            return
        with self._lock:
            for channel in self._channels:
                silent_s = self._now() - self._fed_at.get(channel, self._now())
                if silent_s > watchdog.timeout_s:
                    switch_off(self._off_jobs(channel))  # what fails here is reported by `safe`
                    reason = f"{name}: channel {channel} did not feed its watchdog for {silent_s:.0f} s"
                    with suppress(DeviceError):  # the poll will fail too
                        self.drop(channel, reason, expired=True)

    def distrust(self, reading: DeviceReading) -> None:
        """The module has drifted, as after a restart or an expiry, so all its permits are dropped."""
        reason, expired = reading.watchdog_expired or reading.drifted, bool(reading.watchdog_expired)
        with self._lock:
            for channel in filter(self.is_held, self._channels):
                with suppress(DeviceError):  # `safe` or `hold` will try again, and report it
                    self.drop(channel, reason, expired)

    def check(self, channel: str) -> Drop | None:
        """Why the channel's permit has opened unasked, given once. Raises DeviceError."""
        with self._lock:
            if self.is_held(channel):
                relay, feedback, _ = self._channels[channel]
                states = self.module.use(relay.device.is_closed, [relay.relay, *filter(None, [feedback])])
                if not all(states):
                    part = "contactor" if states[0] else "relay"
                    self.drop(channel, f"the permit {part} ({relay.name}) has opened")
            return self._drops.pop(channel, None)

    def _sharing(self, channel: str) -> list[str]:
        """The channels that have this one's permit, itself included."""
        relay = self._channels[channel].relay
        return [name for name, each in self._channels.items() if each.relay == relay]

    def _holders(self, channel: str) -> list[str]:
        return [name for name in self._sharing(channel) if name in self._fed_at]

    def _off_jobs(self, channel: str) -> Jobs:
        jobs: Jobs = {}
        for name in self._sharing(channel):
            jobs |= self._channels[name].off_jobs()
        return jobs

    def _close(self, channel: str) -> None:
        relay = self._channels[channel].relay
        self._open(channel)  # which proves that the contactor is not welded
        if live := switch_off(self._off_jobs(channel)):
            raise DeviceError(f"the permit relay ({relay.name}) is kept open, because {'; '.join(live)}")
        self.module.use(relay.close)
        if not self._contactor_follows(channel, closed=True):
            relay.open()
            raise DeviceError(f"the permit contactor ({relay.name}) did not close; check its coil's supply")

    def _open(self, channel: str) -> None:
        relay = self._channels[channel].relay
        relay.open()
        if not self._contactor_follows(channel, closed=False):
            raise DeviceError(f"the permit contactor ({relay.name}) did not open; it may be welded")

    def _contactor_follows(self, channel: str, closed: bool) -> bool:
        relay, feedback, _ = self._channels[channel]
        give_up_at = time.monotonic() + max(CONTACTOR_S, relay.device.settle_s)
        while feedback:
            is_last_try = time.monotonic() > give_up_at
            if relay.device.is_closed([feedback]) == [closed]:
                break
            if is_last_try:
                return False
            time.sleep(FEEDBACK_POLL_S)
        return True
