"""What passes between the engine and a bench: readings in, wanted outputs out."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal, NamedTuple

from orchestrator.model.excitation import Capture
from orchestrator.model.program import Drive

SensorKind = Literal["voltage", "cell_voltage", "battery_temperature", "chamber_temperature"]


class Sensor(NamedTuple):
    """A voltmeter or thermometer besides the channel's main ones. Limits and plots take it by its kind."""

    name: str  # also its column in exports, so it ends in its unit: `cell3_v`, `lid_degc`
    kind: SensorKind  # "voltage" is a second voltmeter across the whole battery


class Reading(NamedTuple):
    """One poll of a channel. A broken sensor reads NaN; one that the rig lacks reads None."""

    voltage_v: float
    current_a: float
    battery_degc: float | None = None
    chamber_degc: float | None = None
    estop: bool = False
    alarm: str = ""  # a fault that a device reports about itself; it trips the run
    cut_off: bool = False  # the discharging source has stopped by itself at its cut-off voltage
    drifted: str = ""  # how a device differs from what was applied, as after a restart; apply again
    capture: Capture | None = None  # given once, when a sequence played in hardware has ended
    firmware_phase: str = ""  # of the cycler's own program: "charge", "discharge", "recharge" or "done"
    sensors: Mapping[Sensor, float] = MappingProxyType({})
    ammeters: Mapping[str, float] = MappingProxyType({})  # what each one reads, by device, idle or not
    ammeter: str = ""  # the one that gave `current_a`; empty if that is a sum, or a zero assumed
    source_v: float | None = None  # at the terminals of the source that is on, if it measures that
    watchdog_expired: str = ""  # which hardware watchdog has opened the circuit; given once


class Outputs(NamedTuple):
    """The wanted state of a channel. With no drive, no source is on the battery."""

    drive: Drive | None = None
    current_a: float = 0.0  # now; a bench that plays the drive's sequence in hardware ignores it
    ceiling_v: float | None = None  # the drive's ceiling at the battery's present temperature
    chamber_degc: float | None = None  # None is off
    activation: int = 0  # a new number starts the drive's sequence or firmware from its beginning


OFF = Outputs()


@dataclass(frozen=True)
class Capabilities:
    """What the engine must know about a bench."""

    plays_sequences: bool  # a DAQ plays and captures PRBS; otherwise the engine does, poll by poll
    current_noise_a: float  # the most that a true zero may read
    power_up_a: float = 0.0  # that its devices drive by themselves when their mains returns
    settle_s: float = 0.0  # the longest `settle` that a profile or the rig file states
    sensors: tuple[Sensor, ...] = ()
