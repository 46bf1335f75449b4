"""One small interface for a channel as the loop sees it, and one for each ability of a device."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Protocol

from orchestrator.errors import Failure
from orchestrator.model.excitation import Capture
from orchestrator.model.program import Drive
from orchestrator.model.signals import Capabilities, Outputs, Reading

WATCHDOG_S = 10.0  # the timeout of a watchdog, unless the rig file gives another

Inputs = Mapping[str, str]  # a device's inputs that have sensors, each with its type of sensor or ""
NO_INPUTS: Inputs = MappingProxyType({})


class DeviceError(Failure):
    """A device was silent, garbled, refused a setting or did not hold it. The message names the device."""


class PartialReading(DeviceError):
    """Some of a channel's devices are away. `reading` is what the others gave.

    A voltage or current that nothing measured is NaN in it, and such a temperature is None.
    """

    def __init__(self, message: str, reading: Reading) -> None:
        super().__init__(message)
        self.reading = reading


@dataclass(frozen=True)
class Identity:
    text: str
    emulated: bool  # the device itself says that it is an emulator


class Bench(Protocol):
    """One battery and everything wired to it. One thread calls it, and every call returns in bounded time."""

    @property
    def capabilities(self) -> Capabilities: ...

    def identify(self) -> dict[str, Identity]:
        """Who each device says it is. Switches nothing. Raises DeviceError."""

    def read(self) -> Reading:
        """Raises DeviceError. A device that dropped out is reconnected with back-off, and identified."""

    def feed_watchdogs(self) -> None:
        """Called only once a whole reading has passed through the interlocks. Raises DeviceError."""

    def retries(self) -> dict[str, int]:
        """How many requests each device has needed repeated since this process began. No I/O."""

    def refusal(self, drive: Drive) -> str:
        """Why no source of this channel can deliver the drive, or "" if one can. No I/O."""

    def claim(self, wanted: Outputs) -> str:
        """Ask for the shared chamber and sources that `wanted` needs, and let go of the others. No I/O.

        Returns what the channel must wait for, or "" once it has them all. A waiting channel holds nothing.
        """

    def apply(self, outputs: Outputs) -> float | None:
        """Make claimed outputs so: idempotent, break before make, read back. Raises DeviceError.

        Returns what `Supply.deliver` returned, if a source was switched on.
        """

    def safe(self, keep_firmware: bool = False) -> list[str]:
        """Switch every source and the heater off at once, verify it and give up all claims. Never raises.

        Returns a sentence for each thing that may still be live. What another channel has claimed stays on.
        With `keep_firmware`, a program that the cycler is running by itself is left alone, and the next
        `apply` of a firmware drive follows it instead of starting it again.
        """


@dataclass
class DeviceReading:
    """What one device knows at one poll. The bench merges these into a Reading, whose terms they share."""

    voltage_v: float | None = None
    current_a: float | None = None
    battery_degc: float | None = None
    chamber_degc: float | None = None
    estop: bool = False
    alarm: str = ""
    cut_off: bool = False
    drifted: str = ""
    capture: Capture | None = None
    firmware_phase: str = ""
    inputs: dict[str, float] = field(default_factory=dict)  # those that the rig file names as `sensors`
    watchdog_expired: str = ""  # given once for each expiry while something was on; `drifted` is set too


class Watchdog(Protocol):
    """A timer in a device that switches the device's outputs off when the PC goes silent.

    The driver arms it before it switches on a source or a heater, or closes a relay. While any of
    those is on, `Device.read` checks it, and reports a drift if it is no longer armed.
    """

    @property
    def timeout_s(self) -> float: ...

    @property
    def fed_by_any_traffic(self) -> bool:
        """If so, a poll feeds it too, and so does any other program that talks to the device."""

    def arm(self) -> None:
        """Clear an old expiry, set the timeout and read it back. Switches nothing on. Raises DeviceError."""

    def feed(self) -> None:
        """No I/O if it is not armed, or if any traffic feeds it. Raises DeviceError."""


class Supply(Protocol):
    """One way for a device to put current through the battery. A cycler has several."""

    @property
    def name(self) -> str:
        """Such as "load" or "cycler bulk charger"."""

    @property
    def backstop(self) -> str:
        """What stops the current if the PC dies."""

    @property
    def holds_floor(self) -> bool:
        """Whether it can hold a discharge at a voltage by itself. Otherwise the bench tapers its current."""

    def refusal(self, drive: Drive, highest_v: float) -> str:
        """Why it cannot deliver this drive to a battery at up to `highest_v`, or "" if it can. No I/O."""

    def deliver(self, outputs: Outputs) -> float:
        """Set and read back its cut-offs and levels, then switch on. Called again when the levels move.

        Returns the real seconds for which it has been on while that was read back. That is 0 if it was
        on already, has cut off, or runs a program or a sequence of its own.
        """

    def stop(self) -> None:
        """Leave the battery open-circuit, and read that back."""


class Device(Protocol):
    """An instrument. Making one does no I/O; it connects on first use, and again after any failure.

    Its methods are safe to call from several threads, and raise only DeviceError.
    """

    @property
    def name(self) -> str: ...

    @property
    def supplies(self) -> tuple[Supply, ...]: ...

    @property
    def measures(self) -> frozenset[str]:
        """Which of voltage_v, current_a, battery_degc and chamber_degc it can read while idle."""

    @property
    def current_noise_a(self) -> float: ...

    @property
    def settle_s(self) -> float:
        """How long a new setting may take to act, as its profile or the rig file states. Otherwise 0."""

    @property
    def retries(self) -> int:
        """How many of its requests have been repeated since this process began. No I/O, and no lock."""

    @property
    def watchdog(self) -> Watchdog | None: ...

    def identify(self) -> Identity: ...

    def read(self) -> DeviceReading: ...

    def probe(self) -> list[tuple[str, str, float | None]]:
        """Name, raw reply and scaled value of all it can read, without changing any setting."""

    def off(self) -> None:
        """Switch off all it controls, whatever state it was found in, going on past a part that fails."""

    def close(self) -> None: ...
