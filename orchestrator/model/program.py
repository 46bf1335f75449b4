"""What a campaign compiles to: a flat list of steps, loop marks and branches, in SI units and °C.

Charge is in Ah. Positive current charges the battery. A stored run keeps its place as an index into
`Program.instructions` and `Step.phases`, so the same file must compile to the same layout in every release.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

from orchestrator.model.excitation import Load, Shape

Quantity = Literal[
    "time",  # s in this phase
    "voltage",
    "current",  # magnitude
    "charge",  # magnitude of the net Ah moved in this phase
    "cell_voltage",  # of the lowest cell, or of the highest for an end above
    "sensor",  # the one that the condition names
    "battery",  # °C, of the hottest thermometer on it
    "chamber",  # °C
    "off_setpoint",  # K between the battery and the chamber's set-point
    "dv_dt",  # magnitude, V/s
    "dt_dt",  # K/s by which the battery warms
    "voltage_drop",  # V under its peak in this phase
    "soc",  # fraction of the capacity last measured (the rated one until then)
    "time_of_day",  # s after local midnight
    # The rest are for loops and branches only.
    "capacity",  # Ah last measured
    "resistance",  # as a multiple of its first measurement
    "elapsed",  # s
    "throughput",  # Ah in plus Ah out
    "every",  # s since the branch was last taken
    "passes",  # times that the branch was reached since it was last taken
]
_ONE_WAY = (
    "time",
    "charge",
    "soc",
    "voltage_drop",
    "time_of_day",
    "elapsed",
    "throughput",
    "every",
    "passes",
)
CAPACITIES = ("first_capacity", "last_capacity")  # measured values; the rated one stands in until a check


@dataclass(frozen=True)
class Condition:
    """Holds once the quantity has been at or past the value for `held_s`."""

    quantity: Quantity
    above: bool
    value: float
    held_s: float = 0.0
    sensor: str = ""
    hold_off_s: float = 0.0  # readings count only this long after the source came on
    of: str = ""  # in a loop or branch: the name of a measured value, by which `value` is multiplied

    @property
    def name(self) -> str:
        """How a step's `ended_by` spells it."""
        if self.quantity in _ONE_WAY:
            return self.quantity
        return f"{self.sensor or self.quantity}_{'above' if self.above else 'below'}"


@dataclass(frozen=True)
class Firmware:
    """A program that the cycler runs by itself, and the settings it is started with."""

    name: Literal["cycle_group", "capacity_test"]
    cycles: int = 1
    recharge: bool = True


@dataclass(frozen=True, eq=False)
class Drive:
    """What a source must deliver. The current is steady if `low_a == high_a`, else it follows `shape`."""

    low_a: float
    high_a: float
    shape: Shape | None = None
    ceiling_v: float | None = None  # charging tapers here; every drive that charges has one
    floor_v: float | None = None  # discharging tapers here (CC-CV)
    cutoff_v: float | None = None  # for the device's own cut-off; every drive that discharges has one
    compensation_v_per_k: float = 0.0  # moves the ceiling, which holds as given at `reference_degc`
    reference_degc: float = 20.0
    firmware: Firmware | None = None  # then `cutoff_v` is its end voltage and `ceiling_v` its float voltage

    @property
    def is_continuous(self) -> bool:
        """Whether it is a constant current, power or resistance."""
        return self.shape is None or isinstance(self.shape, Load)


@dataclass(frozen=True, eq=False)
class Phase:
    """Drive (or rest, with no drive) until any one condition holds.

    A `Prbs` shape ends by itself and needs no condition, as does firmware.
    """

    drive: Drive | None = None
    until: tuple[Condition, ...] = ()
    poll_s: float = math.inf  # poll at least this often, as a shape needs
    record_s: float | None = None  # keep a Capture with a point this often; such a phase restarts after a gap


@dataclass(frozen=True, eq=False)
class Step:
    """One row of the `steps` table: its phases in order. With no phases it ends as soon as it begins."""

    kind: str  # the word in the campaign file
    line: int
    phases: tuple[Phase, ...]
    sample_every_s: float
    label: str = ""
    until: tuple[Condition, ...] = ()  # end the whole step, whichever phase it is in; time is the step's
    timeout_s: float = math.inf  # trips
    overdue_s: float = math.inf  # a rest that may never end raises an alert after this long
    chamber: float | Literal["off", "keep"] = "keep"  # set as the step begins
    measures_capacity: bool = False  # the Ah it discharges become the capacity last measured
    prompt: str = ""  # shown to the operator, whose `resume` ends the step
    counters: tuple[tuple[str, int], ...] = ()  # of the unrolled `for_each` loops around it
    ramp_k_per_s: float = math.inf  # how fast the chamber's set-point moves to `chamber`
    save: tuple[tuple[str, str], ...] = ()  # each name, and the result of this step to keep under it
    # A step that uses measured values is compiled with estimates. `rebuild` compiles its phases and `until`
    # again from the real values, or says why they cannot be used.
    measured: tuple[str, ...] = ()
    rebuild: "Callable[[Mapping[str, float], Limits], Step | str] | None" = field(default=None, repr=False)

    def ends(self) -> Iterator[Condition]:
        """Its own conditions, and those of each phase."""
        yield from self.until
        for phase in self.phases:
            yield from phase.until

    @property
    def discharges(self) -> bool:
        """Whether it has a phase that draws charge, other than a recorded pulse or impedance test."""
        return any(phase.drive and phase.drive.low_a < 0 and not phase.record_s for phase in self.phases)

    @property
    def charges(self) -> bool:
        """Whether it has a phase that does nothing but charge."""
        return any(phase.drive and phase.drive.low_a > 0 for phase in self.phases)


@dataclass(frozen=True)
class Loop:
    """Opens a loop, which the matching `EndLoop` closes. `until` is tested after each pass."""

    name: str  # of its counter; may be empty
    line: int
    times: int | None
    until: tuple[Condition, ...] = ()

    def ends(self) -> Iterator[Condition]:
        return iter(self.until)


@dataclass(frozen=True)
class EndLoop:
    start: int  # index of its Loop


@dataclass(frozen=True)
class Branch:
    """Goes on if any condition holds, and otherwise skips ahead. With no conditions it always skips."""

    line: int
    when: tuple[Condition, ...]
    skip_to: int  # index of the last instruction that is skipped
    first_copy: int = -1  # index of the first Branch compiled from the same text; the copies share `every`

    def ends(self) -> Iterator[Condition]:
        return iter(self.when)


Instruction = Step | Loop | EndLoop | Branch


@dataclass(frozen=True)
class Battery:
    name: str
    chemistry: str  # "lead-acid", "lithium-ion", "lfp" or "nimh"
    capacity_ah: float  # rated
    end_of_discharge_v: float
    bulk_v: float | None = None
    float_v: float | None = None
    compensation_v_per_k: float = 0.0
    reference_degc: float = 20.0
    supercapacitor_f: float = 0.0  # across the terminals; only the twin uses it
    id: str = ""  # follows the battery from run to run
    metadata: Mapping[str, str] = field(default_factory=dict, hash=False)
    cells: int | None = None  # in series, if the campaign says

    @property
    def is_lithium(self) -> bool:
        return self.chemistry in ("lithium-ion", "lfp")


@dataclass(frozen=True)
class Undervoltage:
    below_v: float
    held_s: float = 0.0
    action: Literal["trip", "end_step"] = "trip"


@dataclass(frozen=True)
class Threshold:
    """A limit that trips once it has been passed for `held_s`."""

    value: float
    held_s: float = 0.0


@dataclass(frozen=True)
class Limits:
    """A limit that is a list of rules has its strictest value in its own field, and the list in `rules`."""

    undervoltage: tuple[Undervoltage, ...]
    overvoltage_v: float
    battery_degc: float
    charge_a: float  # magnitudes
    discharge_a: float
    chamber_degc: float = math.inf
    runaway_margin_k: float = math.inf
    cell_overvoltage_v: float = math.inf
    cell_undervoltage_v: float = -math.inf
    min_charge_degc: float = -math.inf
    step_charge_ah: float = math.inf  # the most net charge that one step may move
    start_voltage_v: float = -math.inf  # no source is switched on to a battery that reads less
    rules: Mapping[str, tuple[Threshold, ...]] = field(default_factory=dict)  # by key, as in the campaign

    @property
    def highest_ceiling_v(self) -> float:
        """No source is set higher, though temperature compensation may ask for it."""
        return 0.99 * self.overvoltage_v


@dataclass(frozen=True)
class CampaignSource:
    """All that a program is compiled from. A run stores it, so resuming needs no file."""

    name: str  # of the file, for messages
    text: str
    parameters: Mapping[str, str] = field(default_factory=dict)  # as given with --set
    files: Mapping[str, str] = field(default_factory=dict)  # the text of each file it names


@dataclass(frozen=True, eq=False)
class Program:
    name: str
    source: CampaignSource
    battery: Battery
    limits: Limits
    instructions: tuple[Instruction, ...]
    sample_on_v: float = math.inf  # a sample is also stored when a reading has moved this far
    sample_on_a: float = math.inf

    def steps(self) -> Iterator[Step]:
        return (each for each in self.instructions if isinstance(each, Step))

    def layout(self) -> list[str]:
        """What a stored position relies on: the order of instructions, and the direction of each phase."""
        return [_outline(each) for each in self.instructions]

    def fingerprint(self) -> str:
        """A short digest of the layout. A run may resume only under a program with the same one."""
        return hashlib.sha256("\n".join(self.layout()).encode()).hexdigest()[:16]


def _outline(instruction: Instruction) -> str:
    if isinstance(instruction, Step):
        return " ".join([instruction.kind, *(_direction(phase.drive) for phase in instruction.phases)])
    return type(instruction).__name__.lower()


def _direction(drive: Drive | None) -> str:
    if drive is None:
        return "rest"
    return "out" if drive.high_a <= 0 else "in" if drive.low_a >= 0 else "both"
