"""Currents and charges that are a share of something measured, such as `C/3 of last_capacity`."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator

from orchestrator.model.program import CAPACITIES, EndLoop, Instruction, Step
from orchestrator.parsing import units
from orchestrator.parsing.document import fold, suggestion

Unit = Literal["A", "Ah"]
_NAME = "[a-z][a-z0-9_]{0,39}"
# The values that every run keeps, each with the kind of step that measures it.
BUILT_IN = {
    "last_capacity": "a `capacity_check`",
    "first_capacity": "a `capacity_check`",
    "last_discharge": "a discharge",
    "last_charge": "a charge",
}


def _saved_name(written: str) -> str:
    if not re.fullmatch(_NAME, fold(written)) or re.fullmatch(r"c[ra]?\d*", fold(written)):
        raise ValueError(f"{units.shown(written)} cannot name a value; use a word of letters, digits and `_`")
    if fold(written) in BUILT_IN:
        raise ValueError(f"`{written}` is kept by the run itself; choose another name")
    return fold(written)


SavedName = Annotated[str, AfterValidator(_saved_name)]
Result = Annotated[Literal["discharge_ah", "charge_ah", "capacity_ah", "current_a"], BeforeValidator(fold)]


class Amount(NamedTuple):
    """A current or a charge: `value` itself, or `value` times the measured value named by `of`."""

    value: float
    of: str = ""
    of_unit: Unit = "Ah"  # that the measured value must have


def amount(written: object, unit: Unit, rated_ah: float) -> Amount:
    text = " ".join(str(written).split()) if isinstance(written, str) else ""
    if re.fullmatch(_NAME, fold(text)) and "_" in text:  # a name alone is the whole of it
        return Amount(1.0, fold(text), unit)
    found = re.fullmatch(r"(.+?) ?\bof (.+)", text, re.IGNORECASE) if len(text) < 200 else None
    if not found:
        return Amount((units.current if unit == "A" else units.charge)(written, rated_ah))
    share, name = found[1], fold(found[2])
    if unit == "A" and units.C_RATE.fullmatch(share):
        return Amount(_positive(units.current(share, 1.0)), name, "Ah")
    return Amount(_positive(units.FRACTION.parse(share)), name, unit)


def _positive(share: float) -> float:
    if share <= 0:
        raise ValueError("must be more than zero; write its size without a sign")
    return share


@dataclass
class Basis:
    """What C-rates and shares refer to while one part of a file is read."""

    rated_ah: float
    measured: Mapping[str, float] | None = None  # None where no measured value may be used
    used: list[Amount] = field(default_factory=list)

    def value(self, wanted: Amount) -> float:
        if not wanted.of:
            return wanted.value
        if self.measured is None:
            raise ValueError(f"only a step can use {units.shown(wanted.of)}; give a fixed value here")
        self.used.append(wanted)
        # A name with no estimate yet is judged by `Measurements.mistakes`, once all steps are known.
        return float(f"{wanted.value * self.measured.get(wanted.of, self.rated_ah):.12g}")


class Use(NamedTuple):
    wanted: Amount
    line: int
    position: int  # of the instruction
    waits: bool  # it can do without the value until a later pass of a loop has measured it


@dataclass
class Measurements:
    """Follows a campaign as it is compiled: where measured values are used, and about how large each is."""

    estimates: dict[str, float] = field(default_factory=dict)
    uses: list[Use] = field(default_factory=list)

    def use(self, amounts: Iterable[Amount], line: int, index: int, waits: bool = False) -> None:
        # Until there is a valid capacity check, a step uses the rated capacity.
        self.uses += (Use(each, line, index, waits or each.of in CAPACITIES) for each in amounts)

    def expect(self, step: Step, rated_ah: float) -> None:
        """Estimate what this step will measure."""
        drives = [phase.drive for phase in step.phases if phase.drive]
        amps = max((max(drive.high_a, -drive.low_a) for drive in drives), default=0.0)
        ends = {end.name: end.value for end in step.ends()}
        moved_ah = min(ends.get("charge", rated_ah), amps * ends.get("time", 1e12) / 3600)
        for name, unit in _gives(step).items():
            estimate = ends.get("current_below", amps) if unit == "A" else moved_ah
            self.estimates[name] = rated_ah if name in CAPACITIES else estimate or rated_ah

    def mistakes(self, instructions: Sequence[Instruction]) -> Iterator[tuple[int, str]]:
        """Each mistake, after its line."""
        first_at: dict[str, int] = {}
        unit_of: dict[str, Unit] = dict.fromkeys(BUILT_IN, "Ah")
        steps = [(index, each) for index, each in enumerate(instructions) if isinstance(each, Step)]
        for index, step in steps:
            yield from ((step.line, each) for each in _save_mistakes(step))
            for name, unit in _gives(step).items():
                first_at.setdefault(name, index)
                if unit_of.setdefault(name, unit) != unit:
                    yield step.line, f"`{name}` is saved both as a current and as a charge; use two names"
        loops = [(each.start, index) for index, each in enumerate(instructions) if isinstance(each, EndLoop)]
        for use in self.uses:
            around = (end for start, end in loops if use.waits and start < use.position < end)
            needed_at = max(around, default=use.position)
            measured_in_time = first_at.get(use.wanted.of, len(instructions)) < needed_at
            if message := _use_mistake(use.wanted, unit_of, measured_in_time):
                yield use.line, message


def _gives(step: Step) -> dict[str, Unit]:
    """The values that the step measures, with their units."""
    built_in = {
        "last_capacity": step.measures_capacity,
        "first_capacity": step.measures_capacity,
        "last_discharge": step.discharges,
        "last_charge": step.charges,
    }
    given: dict[str, Unit] = {name: "Ah" for name, gives in built_in.items() if gives}
    return given | {name: "A" if result == "current_a" else "Ah" for name, result in step.save}


def _save_mistakes(step: Step) -> Iterator[str]:
    drives = [phase.drive for phase in step.phases if phase.drive]
    has = {
        "discharge_ah": any(drive.low_a < 0 for drive in drives),
        "charge_ah": any(drive.high_a > 0 for drive in drives),
        "capacity_ah": step.measures_capacity,
        "current_a": bool(drives),
    }
    for name, result in step.save:
        if not has[result]:
            yield f"this {step.kind} gives no `{result}` to save as `{name}`"


def _use_mistake(wanted: Amount, unit_of: Mapping[str, Unit], measured_in_time: bool) -> str:
    name = wanted.of
    if name not in unit_of:
        return f"{units.shown(name)} is not a measured or saved value; {suggestion(name, unit_of)}"
    if unit_of[name] == "Ah" and wanted.of_unit == "A":
        return f"`{name}` is a charge, so a current needs a C-rate of it, such as `C/2 of {name}`"
    if unit_of[name] == "A" and wanted.of_unit == "Ah":
        return f"`{name}` is a current, so it can only give a current, such as `50 % of {name}`"
    if not measured_in_time:
        return f"`{name}` is not measured yet; put {BUILT_IN.get(name, 'the step that saves it')} before this"
    return ""
