"""The words that hold other steps: loops and calls."""

import re
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from orchestrator.campaign.endings import Word
from orchestrator.campaign.quantities import Charge, Count, Name, listed
from orchestrator.model.program import Condition, Step
from orchestrator.parsing import units
from orchestrator.parsing.document import Strict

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


Counter = Annotated[str, AfterValidator(_counter)]


class LoopUntil(Strict):
    """The loop ends after a pass that leaves any one of these true."""

    capacity_below: Charge | None = None
    resistance_above: Annotated[units.Fraction, AfterValidator(_growth)] | None = None

    def conditions(self) -> tuple[Condition, ...]:
        fade = (Condition("capacity", False, self.capacity_below),) if self.capacity_below else ()
        growth = (Condition("resistance", True, self.resistance_above),) if self.resistance_above else ()
        return fade + growth


class Repeat(Word):
    """Runs its steps `times` times, or until a condition holds."""

    times: Count | None = None
    until: LoopUntil = LoopUntil()
    as_: Counter = Field("", alias="as")
    steps: Any

    def obstacle(self, body: Sequence[Step]) -> str:
        """Why the loop can never end, if it cannot."""
        lacks = [_lack(each, body) for each in self.until.conditions()]
        if self.times or not all(lacks):
            return ""
        return f"this loop can never end; give it `times`, or {lacks[0] if lacks else '`until`'}"


def _lack(end: Condition, body: Sequence[Step]) -> str:
    if end.quantity == "capacity":
        return "" if any(step.measures_capacity for step in body) else "a `capacity_check` among its steps"
    measured = any(phase.record_s for step in body for phase in step.phases)
    return "" if measured else "a `prbs` or `pulse` among its steps"


class ForEach(Word):
    """Runs its steps once for each value, which they name as `$` and the word after `as`."""

    as_: Counter = Field(alias="as")
    in_: Annotated[list[Name], Field(min_length=1), BeforeValidator(listed)] = Field(alias="in")
    steps: Any


class Do(Word):
    """Runs a procedure."""

    shorthand = "procedure"
    procedure: Name
