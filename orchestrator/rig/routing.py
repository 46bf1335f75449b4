"""Which of a channel's supplies delivers a drive. No I/O."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Drive
from orchestrator.model.signals import Outputs
from orchestrator.rig.instrument import Instrument
from orchestrator.rig.modbus.parts import FirmwareSupply
from orchestrator.rig.protocols import Supply

FASTEST_POLLED_HZ = 2.0  # four polls a bit leave 125 ms for each, about all that a serial line allows

Supplies = list[tuple[Instrument, Supply]]


class Leg(NamedTuple):
    instrument: Instrument
    supply: Supply
    drive: Drive  # the part of the whole drive that this supply is asked for

    def outputs(self, wanted: Outputs, share: float) -> Outputs:
        """What this supply is told, when it is to give a `share` of the wanted current."""
        current_a = 0.0 if self.instrument.plays else wanted.current_a * share
        ceiling_v = None if self.drive.ceiling_v is None else wanted.ceiling_v
        return Outputs(self.drive, current_a, ceiling_v, None, wanted.activation)


@dataclass
class Taper:
    """Holds a discharge at its floor voltage with a load that knows only constant current.

    The battery's resistance is unknown and grows, so the gain adapts: it rises while the error keeps
    its sign, and halves at each overshoot. The least gain is stable up to a sag of half the voltage.
    """

    wanted: Outputs
    share: float = 1.0  # of the full current
    _gain: float = 4.0
    _error: float = 0.0

    def follow(self, voltage_v: float) -> None:
        assert self.wanted.drive and self.wanted.drive.floor_v
        error = voltage_v / self.wanted.drive.floor_v - 1
        if not math.isfinite(error) or (self.share == 1 and error >= 0):
            return
        kept_its_sign = error * self._error > 0
        self._gain = _clamp(self._gain * (1.25 if kept_its_sign else 0.5), 4.0, 100.0)
        self._error = error
        factor = math.exp(_clamp(self._gain * error, -0.7, 0.2))  # at most half off, or a fifth more
        self.share = _clamp(self.share * factor, 1e-4, 1.0)


@dataclass(frozen=True)
class Route:
    legs: tuple[Leg, ...]  # one, or else one that charges and one that discharges
    tapered: bool = False  # by the bench

    def leg(self, current_a: float) -> Leg | None:
        if len(self.legs) == 1:
            return self.legs[0]
        return self.legs[current_a < 0] if current_a else None


def route(drive: Drive, instruments: Sequence[Instrument], highest_v: float) -> Route | str:
    """The route, or each supply's reason why there is none."""
    sequence = drive.shape if isinstance(drive.shape, Prbs) else None
    by_daq = sequence is not None and any(each.plays for each in instruments)
    if sequence and not by_daq and sequence.clock_hz > FASTEST_POLLED_HZ:
        return (
            f"with no DAQ it is played poll by poll, so keep its clocks to {FASTEST_POLLED_HZ:g} Hz or less"
        )
    supplies = [
        (instrument, supply)
        for instrument in instruments
        for supply in instrument.device.supplies
        if instrument.plays == by_daq and isinstance(supply, FirmwareSupply) == (drive.firmware is not None)
    ]
    if not supplies:
        return "it has no cycler with programs of its own" if drive.firmware else "it has no source for that"
    whole = _first_able(drive, supplies, highest_v)
    if isinstance(whole, Leg):
        return Route((whole,), tapered=drive.floor_v is not None and not whole.supply.holds_floor)
    if drive.shape and not by_daq and drive.low_a < 0 < drive.high_a:
        return _charger_and_load(drive, supplies, highest_v)
    return whole


def _first_able(drive: Drive, supplies: Supplies, highest_v: float) -> Leg | str:
    reasons = []
    for instrument, supply in supplies:
        if not (reason := supply.refusal(drive, highest_v)):
            return Leg(instrument, supply, drive)
        reasons.append(f"{supply.name}: {reason}")
    return "; ".join(reasons)


def _charger_and_load(drive: Drive, supplies: Supplies, highest_v: float) -> Route | str:
    """A current that changes sign is passed from one to the other."""
    charger = _first_able(replace(drive, low_a=0.0, floor_v=None, cutoff_v=None), supplies, highest_v)
    if isinstance(charger, str):
        return charger
    load = _first_able(replace(drive, high_a=0.0, ceiling_v=None), supplies, highest_v)
    return load if isinstance(load, str) else Route((charger, load))


def describe(drive: Drive) -> str:
    if drive.firmware:
        return f"run the firmware's {drive.firmware.name}"
    if drive.shape:
        verb = "play a sequence" if isinstance(drive.shape, Prbs) else "vary the current"
        return f"{verb} between {drive.low_a:g} and {drive.high_a:g} A"
    if drive.high_a > 0:
        return f"charge at {drive.high_a:g} A to {drive.ceiling_v:g} V"
    return f"discharge at {-drive.low_a:g} A"


def _clamp(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
