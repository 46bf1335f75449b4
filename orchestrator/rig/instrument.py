"""A device that may drop out: it is retried with back-off, and must come back with the same identity."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ParamSpec, TypeVar

from orchestrator.rig.entries import Calibration
from orchestrator.rig.protocols import Device, DeviceError, DeviceReading, Identity

BACK_OFF_S = (0, 1, 2, 4, 8)  # after each failure in a row

P = ParamSpec("P")
T = TypeVar("T")
Jobs = dict[str, Callable[[], object]]


@dataclass(eq=False)
class Instrument:
    device: Device
    now: Callable[[], float]
    plays: bool = False  # it is a DAQ, which plays and captures sequences by itself
    is_shunt: bool = False  # its ammeter sees the battery's whole current, whichever source drives it
    calibration: Mapping[str, Calibration] = field(default_factory=dict)  # by field of its reading
    reconnections: int = 0
    lock: threading.RLock = field(default_factory=threading.RLock)
    _identity: Identity | None = None
    _failures: int = 0
    _error: str = ""
    _retry_at: float = 0.0

    @property
    def name(self) -> str:
        return self.device.name

    @property
    def has_ammeter(self) -> bool:
        """Some sources read theirs only while they are on. A DAQ's serves only its captures."""
        return "current_a" in self.device.measures or (bool(self.device.supplies) and not self.plays)

    @property
    def has_own_leads(self) -> bool:
        """Whether it is a source that measures at its own terminals, unlike a cycler or a plain meter."""
        return bool(self.device.supplies) and not self.is_shunt

    def identify(self) -> Identity:
        identity = self.device.identify()
        first = self._identity = self._identity or identity
        if identity != first:
            raise DeviceError(f"{self.name}: it was {first.text!r}, but now {identity.text!r} answers")
        return identity

    def read(self) -> DeviceReading:
        """With the rig file's calibration applied."""
        reading = self.use(self.device.read)
        for key, calibration in self.calibration.items():
            if (value := getattr(reading, key)) is not None:
                setattr(reading, key, calibration.corrected(value))
        return reading

    def use(self, work: Callable[P, T], *arguments: P.args, **named: P.kwargs) -> T:
        """Call the device, for anything but switching off, which must never wait for a back-off."""
        with self.lock:
            if self._failures and self.now() < self._retry_at:
                raise DeviceError(self._error)
            try:
                if self._failures:
                    self.identify()
                result = work(*arguments, **named)
            except DeviceError as error:
                self._retry_at = self.now() + BACK_OFF_S[min(self._failures, len(BACK_OFF_S) - 1)]
                self._failures, self._error = self._failures + 1, str(error)
                raise
            self.reconnections += bool(self._failures)
            self._failures = 0
            return result


def at_once(jobs: Mapping[str, Callable[[], object]]) -> dict[str, str]:
    """Runs each job in its own thread, so that a mute device delays no other. Returns the errors by name."""
    errors: dict[str, str] = {}

    def attempt(name: str) -> None:
        try:
            jobs[name]()
        except Exception as error:  # a bug in one driver must not leave the others on
            errors[name] = str(error) if isinstance(error, DeviceError) else repr(error)

    threads = []
    for name in jobs:
        try:
            thread = threading.Thread(target=attempt, args=[name], name=name)
            thread.start()
            threads.append(thread)
        except RuntimeError:  # out of threads, or the interpreter is shutting down
            attempt(name)
    for thread in threads:
        thread.join()
    return {name: errors[name] for name in jobs if name in errors}


def switch_off(jobs: Mapping[str, Callable[[], object]]) -> list[str]:
    """A sentence for each thing that may still be live."""
    return [f"{name} may still be live ({error})" for name, error in at_once(jobs).items()]
