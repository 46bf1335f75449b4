"""The parts of a device that depend on how time is driven: its watchdog, and a late read-back."""

import time
from collections.abc import Hashable
from math import inf
from typing import Any, Literal, NamedTuple, TypeVar

# "stepped": a test moves time. "leaping": a virtual clock skips over polls. "real": it follows a real clock.
Pace = Literal["stepped", "leaping", "real"]
Value = TypeVar("Value")

# Virtual time stands still while a driver asks again, so each repeated request counts as this long.
REQUEST_S = 0.3


class SilenceTimer:
    """Times the silence since it was last fed. On a real clock it counts real seconds, at any speed."""

    def __init__(self) -> None:
        self.left_s = inf  # of world time, until it expires
        self.feed()

    def feed(self) -> None:
        self._silent_s, self._fed_at, self._expired = 0.0, time.monotonic(), False

    def expires(self, seconds: float, timeout_s: float | None, pace: Pace) -> bool:
        """Let time pass. True once for each silence that reaches the timeout; None means that it is off."""
        self.left_s = inf
        if timeout_s is None or pace == "leaping":
            self.feed()
            return False
        if self._expired:
            return False
        self._silent_s = time.monotonic() - self._fed_at if pace == "real" else self._silent_s + seconds
        self._expired = self._silent_s > timeout_s - 1e-6
        if pace == "stepped" and not self._expired:
            self.left_s = timeout_s - self._silent_s
        return self._expired


class _OldValue(NamedTuple):
    value: Any
    until_s: float  # of world time


class LateReadBack:
    """The settings that still read as they did before a write."""

    def __init__(self, lag_s: float) -> None:
        self.lag_s = lag_s
        self.pending: dict[Hashable, _OldValue] = {}

    def changed(self, setting: Hashable, old: object, now_s: float) -> None:
        if self.lag_s:
            self.pending[setting] = _OldValue(old, now_s + self.lag_s)

    def shown(self, setting: Hashable, value: Value, now_s: float, pace: Pace) -> Value:
        old = self.pending.pop(setting, None)
        if old is None or old.until_s <= now_s:
            return value
        self.pending[setting] = old._replace(until_s=old.until_s - (0.0 if pace == "real" else REQUEST_S))
        shown: Value = old.value
        return shown
