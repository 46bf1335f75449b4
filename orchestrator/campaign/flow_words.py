"""The words that hold other steps: loops, branches and calls."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, ValidationInfo, WithJsonSchema

from orchestrator.campaign.compile_context import end_voltage
from orchestrator.campaign.endings import Until, Word
from orchestrator.campaign.measured import Amount, amount
from orchestrator.campaign.value_types import A_CHARGE, A_CURRENT, Count, Duration, Name, described, listed
from orchestrator.model.program import Condition, Phase, Quantity, Step
from orchestrator.parsing import units

MOST_PASSES = 10_000  # for `every`
# A counter becomes a column of the exported tables, beside these.
COLUMNS = frozenset(
    re.findall(
        r"\w+",
        """time elapsed_s step voltage_v current_a battery_degc chamber_degc kind label started duration_s
        charge_ah discharge_ah charge_wh discharge_wh ended_by capacity_ah soh mode frequency_hz real_ohm
        imag_ohm coherence model parameter value stderr detail flags run""",
    )
)


def _counter(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", name):
        raise ValueError(f"{units.shown(name)} cannot name a column; use up to 32 letters, digits and `_`")
    if name.lower() in COLUMNS:
        raise ValueError(f"`{name}` is already a column of the exported tables; try `{name}_number`")
    return name


def _growth(ratio: float) -> float:
    if ratio <= 1:
        raise ValueError("this is a share of the first measurement, so it must be over 100 %")
    return ratio


def _current(written: object, info: ValidationInfo) -> Amount:
    return _positive(amount(written, "A", info.context.rated_ah))  # type: ignore[union-attr]


def _charge(written: object, info: ValidationInfo) -> Amount:
    return _positive(amount(written, "Ah", info.context.rated_ah))  # type: ignore[union-attr]


def _positive(wanted: Amount) -> Amount:
    if wanted.value <= 0:
        raise ValueError("must be more than zero; write its size without a sign")
    return wanted


def _every(written: object) -> Condition:
    if count := re.fullmatch(r"(\d{1,9}) ?(pass|passes|cycles?|times?)?", str(written).strip().lower()):
        if not 1 <= int(count[1]) <= MOST_PASSES:
            raise ValueError(f"must be from 1 to {MOST_PASSES:,} passes")
        return Condition("passes", True, int(count[1]))
    try:
        seconds = units.TIME.parse(written)
    except ValueError:
        seconds = 0.0
    if seconds <= 0:
        raise ValueError(
            f"expected a time or a count, such as `7 d` or `50 passes`, not {units.shown(written)}"
        )
    return Condition("every", True, seconds)


Counter = Annotated[str, AfterValidator(_counter)]
# A loop's values stay shares of what they name, since that may be measured anew in each pass.
CurrentAmount = Annotated[Amount, PlainValidator(_current), described(A_CURRENT)]
ChargeAmount = Annotated[Amount, PlainValidator(_charge), described(A_CHARGE)]
Every = Annotated[
    Condition,
    PlainValidator(_every),
    WithJsonSchema({"type": ["string", "integer"], "description": "such as 7 d or 50 passes"}),
]


class LoopUntil(Until):
    """The loop ends after a pass in which any one of these held."""

    current_below: CurrentAmount | None = None  # type: ignore[assignment]
    current_above: CurrentAmount | None = None  # type: ignore[assignment]
    charge: ChargeAmount | None = None  # type: ignore[assignment]
    capacity_below: ChargeAmount | None = None
    resistance_above: Annotated[units.Fraction, AfterValidator(_growth)] | None = None
    elapsed: Duration | None = None
    throughput: ChargeAmount | None = None

    def conditions(self) -> tuple[Condition, ...]:
        levels: list[tuple[Quantity, bool, float | Amount | None]] = [
            ("capacity", False, self.capacity_below),
            ("resistance", True, self.resistance_above),
            ("elapsed", True, self.elapsed),
            ("throughput", True, self.throughput),
        ]
        own = (
            replace(self.condition(kind, above, level), held_s=0.0) for kind, above, level in levels if level
        )
        return (*super().conditions(), *own)

    def condition(self, quantity: Quantity, above: bool, level: float | Amount) -> Condition:
        if isinstance(level, Amount):
            return replace(super().condition(quantity, above, level.value), of=level.of)
        return super().condition(quantity, above, level)

    def measured(self) -> list[Amount]:
        return [value for _, value in self if isinstance(value, Amount) and value.of]


class When(LoopUntil):
    """The steps run if any one of these holds."""

    every: Every | None = None

    def conditions(self) -> tuple[Condition, ...]:
        return super().conditions() + ((self.every,) if self.every else ())


class Repeat(Word):
    """Runs its steps `times` times, `for` a time, or until a condition holds."""

    times: Count | None = None
    for_: Duration | None = Field(None, alias="for")
    until: LoopUntil = LoopUntil()
    as_: Counter = Field("", alias="as")
    steps: Any

    @property
    def ends(self) -> tuple[Condition, ...]:
        return self.until.conditions() + ((Condition("elapsed", True, self.for_),) if self.for_ else ())

    def obstacle(self, body: Sequence[Step]) -> str:
        """Why the loop can never end, if it cannot."""
        lacks = [_lack(each, body) for each in self.ends]
        if self.times or not all(lacks):
            return ""
        return f"this loop can never end; give it `times`, or {lacks[0] if lacks else '`until`'}"


def _lack(end: Condition, body: Sequence[Step]) -> str:
    """What the loop's steps would need for this condition to come about, if they lack anything."""
    phases = [phase for step in body for phase in step.phases]
    if end.quantity == "capacity" and not any(step.measures_capacity for step in body):
        return "a `capacity_check` among its steps"
    if end.quantity == "resistance" and not any(phase.record_s for phase in phases):
        return "a `prbs` or `pulse` among its steps"
    if end.quantity in ("current", "charge", "throughput") and not any(phase.drive for phase in phases):
        return "a step that charges or discharges"
    if end.quantity != "voltage":
        return ""
    reached_v = [volts for phase in phases if (volts := _furthest_v(phase, end.above)) is not None]
    if end.above and reached_v and max(reached_v) < end.value:
        return f"a `voltage_above` of {max(reached_v):g} V or less, which is where its charges stop"
    if not end.above and reached_v and min(reached_v) > end.value:
        return f"a `voltage_below` of {min(reached_v):g} V or more, which is where its discharges stop"
    return ""


def _furthest_v(phase: Phase, upwards: bool) -> float | None:
    """The voltage at which the phase stops driving that way. None if it does not drive that way."""
    drive = phase.drive
    if drive is None or not (drive.high_a > 0 if upwards else drive.low_a < 0):
        return None
    return end_voltage(phase.until, upwards) or (
        drive.ceiling_v if upwards else drive.floor_v or drive.cutoff_v
    )


class If(Word):
    """Runs `steps` if any condition under `when` holds, and otherwise the steps under `else`."""

    when: When
    steps: Any
    else_: Any = Field(None, alias="else")


class ForEach(Word):
    """Runs its steps once for each value, which they name as `$` and the word after `as`."""

    as_: Counter = Field(alias="as")
    in_: Annotated[list[Name], Field(min_length=1), BeforeValidator(listed)] = Field(alias="in")
    steps: Any


class Do(Word):
    """Runs a procedure."""

    shorthand = "procedure"
    procedure: Name
