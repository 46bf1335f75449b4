"""Whose turn it is at the chambers and sources that channels share. No I/O."""

import threading
import time
from collections.abc import Callable, Mapping

# What a channel wants of each thing: a chamber's temperature (None is off), or for a source its own name.
# Channels that want the same of a thing can hold it together, so no two ever hold one source.
Needs = Mapping[str, float | str | None]


class Arbiter:
    """A channel gets all it needs or holds nothing, so there is no deadlock. First come, first served."""

    def __init__(self, keep_turn_s: float = 0.0, now: Callable[[], float] = time.monotonic) -> None:
        self._keep_turn_s, self._now = keep_turn_s, now
        self._lock = threading.Lock()
        self._held: dict[str, Needs] = {}
        self._waiting: dict[str, Needs] = {}  # in order of arrival
        self._wired: dict[str, Needs] = {}  # sources still on a battery, though perhaps given up
        self._reserved: dict[str, tuple[Needs, float]] = {}  # for interrupted channels, and until when

    def claim(self, channel: str, needs: Needs) -> str:
        """What the channel must wait for, or ""."""
        with self._lock:
            now = self._now()
            reserved = {name: each for name, (each, until) in self._reserved.items() if now < until}
            self._reserved.pop(channel, None)
            before = self._held.pop(channel, reserved.get(channel, {}))
            kept = {thing: want for thing, want in needs.items() if (thing, want) in before.items()}
            asked = {thing: want for thing, want in needs.items() if thing not in kept}
            users = (*self._held.items(), *self._wired.items(), *reserved.items())
            rivals = [(other, wants) for other, wants in users if other != channel]
            for other, wants in self._waiting.items():
                if other == channel:
                    break
                if not _clash(kept, wants):  # one that is waiting for this channel is no rival
                    rivals.append((other, wants))
            for other, wants in rivals:
                if thing := _clash(asked, wants):
                    self._waiting[channel] = needs
                    return f"{thing}, which channel {other} {_wish(wants[thing])}"
            self._waiting.pop(channel, None)
            self._held[channel] = needs
            return ""

    def release(self, channel: str, keep_turn: bool = False) -> None:
        """With `keep_turn`, nobody may use what it held in another way until it has had time to recover."""
        with self._lock:
            if (held := self._held.pop(channel, None)) and keep_turn:
                self._reserved[channel] = held, self._now() + self._keep_turn_s
            self._waiting.pop(channel, None)

    def wire(self, channel: str, source: str | None) -> None:
        """No other channel gets this source until its channel has really switched it off."""
        with self._lock:
            self._wired[channel] = {source: channel} if source else {}

    def taken(self, source: str, channel: str) -> bool:
        """Whether another channel has it."""
        with self._lock:
            users = (*self._held.items(), *self._wired.items())
            return any(source in needs for other, needs in users if other != channel)

    def holders(self, thing: str) -> Needs:
        """What each channel that holds it wants of it."""
        with self._lock:
            return {channel: needs[thing] for channel, needs in self._held.items() if thing in needs}


def _clash(one: Needs, other: Needs) -> str:
    return next((thing for thing, want in one.items() if other.get(thing, want) != want), "")


def _wish(want: float | str | None) -> str:
    return "needs" if isinstance(want, str) else "wants off" if want is None else f"wants at {want:g} °C"
