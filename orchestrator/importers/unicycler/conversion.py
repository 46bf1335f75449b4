"""A whole protocol as a campaign file, which is compiled before it is handed over."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from orchestrator.campaign.load import compile_source
from orchestrator.errors import BadInput, Problem
from orchestrator.importers.unicycler.method import Method
from orchestrator.importers.unicycler.protocol import UnicyclerProtocol, read_protocol
from orchestrator.importers.unicycler.writing import (
    CampaignLine,
    current,
    indented,
    mapping,
    quantity,
    quoted,
)
from orchestrator.model.program import CampaignSource
from orchestrator.parsing.document import Document, Where, refuse

MAX_DEGC = 50
LIMIT_MARGIN = 0.03  # between a voltage limit and the steps' voltages, where one is derived from the other
CAPACITY = ("sample", "capacity_mAh")


@dataclass(frozen=True)
class Conversion:
    text: str
    notes: list[str]  # what was assumed, or works differently; the text begins with them as comments


def convert(path: Path, capacity_ah: float | None = None) -> Conversion:
    """`capacity_ah` replaces the protocol's own. Raises BadInput with everything that cannot be converted."""
    document = read_protocol(path)
    protocol = document.value
    capacity_ah = capacity_ah or (protocol.sample.capacity_mAh or 0) / 1000
    method = Method(protocol.method, capacity_ah or 1)
    steps = method.steps()
    mistakes = [*method.mistakes, *_unsupported_limits(protocol, method)]
    if not capacity_ah:
        mistakes.append((CAPACITY, "the protocol has no `capacity_mAh`; give it as in --capacity 45mAh"))
    if mistakes:
        raise refuse(document.problem(*mistake) for mistake in mistakes)

    notes = [
        f"The protocol has no temperature limit or chemistry: {MAX_DEGC} degC and lithium-ion were assumed."
    ]
    under_v, over_v = _voltage_limits(protocol, method, notes)
    lines = [
        CampaignLine("battery:"),
        *indented(_battery(protocol, method, under_v, over_v), 2),
        CampaignLine("\nlimits:"),
        *indented(_limits(protocol, under_v, over_v), 2),
        *_sampling(protocol),
        CampaignLine("\nsteps:"),
        *indented(steps, 2),
    ]
    notes += method.notes
    head = ["Converted from an aurora-unicycler protocol.", *notes]
    lines = [*(CampaignLine(f"# {text}") for text in head), CampaignLine(""), *lines]
    return Conversion(_checked_text(lines, document), notes)


def _unsupported_limits(protocol: UnicyclerProtocol, method: Method) -> Iterator[tuple[Where, str]]:
    safety = protocol.safety
    for key, milliamperes, sign in (("max", safety.max_current_mA, 1), ("min", safety.min_current_mA, -1)):
        if milliamperes is not None and milliamperes * sign <= 0:
            side = "above" if sign > 0 else "below"
            yield (
                ("safety", f"{key}_current_mA"),
                f"`{key}_current_mA` must be {side} zero, or a rest would trip",
            )
    for key, volts, ends in (
        ("max_voltage_V", safety.max_voltage_V, method.charge_ends_v),
        ("min_voltage_V", safety.min_voltage_V, method.discharge_ends_v),
    ):
        if volts is None and not ends:
            yield ("safety", key), f"a campaign needs both voltage limits; add `{key}` to `safety`"
        elif volts is not None and volts < 0:
            yield ("safety", key), f"`{key}` is below zero, and a campaign's voltages cannot be"


def _voltage_limits(protocol: UnicyclerProtocol, method: Method, notes: list[str]) -> tuple[float, float]:
    under_v, over_v = protocol.safety.min_voltage_V, protocol.safety.max_voltage_V
    if under_v is None:
        under_v = round(min(method.discharge_ends_v) * (1 - LIMIT_MARGIN), 3)
        notes.append(f"The protocol has no `min_voltage_V`: {under_v:g} V was taken, just under its steps.")
    if over_v is None:
        over_v = round(max(method.charge_ends_v) * (1 + LIMIT_MARGIN), 3)
        notes.append(f"The protocol has no `max_voltage_V`: {over_v:g} V was taken, just over its steps.")
    if under_v == 0:
        under_v = 0.001
        notes.append("A campaign's `undervoltage` must be above zero, so it is 1 mV.")
    return under_v, over_v


def _battery(
    protocol: UnicyclerProtocol, method: Method, under_v: float, over_v: float
) -> Iterator[CampaignLine]:
    if protocol.sample.name not in ("", "$NAME"):
        yield CampaignLine(f"id: {quoted(protocol.sample.name)}", ("sample", "name"))
    empty_v = min(method.discharge_ends_v, default=round(under_v + LIMIT_MARGIN * (over_v - under_v), 3))
    full_v = max(method.charge_ends_v, default=round(over_v - LIMIT_MARGIN * (over_v - under_v), 3))
    charge_a = max([amps for amps in method.currents_a() if amps > 0], default=method.capacity_ah / 10)
    yield CampaignLine("chemistry: lithium-ion")
    yield CampaignLine(f"capacity: {quantity(1000 * method.capacity_ah, 'mAh')}", CAPACITY)
    yield CampaignLine(f"end_of_discharge: {quantity(empty_v, 'V')}", ("safety", "min_voltage_V"))
    bulk = mapping({"current": current(charge_a), "voltage": quantity(full_v, "V")})
    yield CampaignLine(f"bulk: {bulk}", ("safety", "max_voltage_V"))


def _limits(protocol: UnicyclerProtocol, under_v: float, over_v: float) -> Iterator[CampaignLine]:
    safety = protocol.safety
    charge_a, discharge_a = ((each or 0) / 1000 for each in (safety.max_current_mA, safety.min_current_mA))
    for key, side, value, origin in (
        ("undervoltage", "below", quantity(under_v, "V"), "min_voltage_V"),
        ("overvoltage", "above", quantity(over_v, "V"), "max_voltage_V"),
        ("charge_current", "above", charge_a and current(charge_a), "max_current_mA"),
        ("discharge_current", "above", discharge_a and current(discharge_a), "min_current_mA"),
    ):
        if value:
            rule = mapping({side: value, "for": quantity(safety.delay_s, "s")}) if safety.delay_s else value
            yield CampaignLine(f"{key}: {rule}", ("safety", origin))
    if safety.max_capacity_mAh:
        yield CampaignLine(
            f"step_charge: {quantity(safety.max_capacity_mAh, 'mAh')}", ("safety", "max_capacity_mAh")
        )
    yield CampaignLine(f"battery_temperature: {MAX_DEGC} degC")


def _sampling(protocol: UnicyclerProtocol) -> Iterator[CampaignLine]:
    record = protocol.record
    yield CampaignLine(f"\nsample_every: {quantity(record.time_s, 's')}", ("record", "time_s"))
    if record.voltage_V or record.current_mA:
        changes = {
            "voltage": record.voltage_V and quantity(record.voltage_V, "V"),
            "current": record.current_mA and current(record.current_mA / 1000),
        }
        yield CampaignLine(f"sample_on: {mapping(changes)}", ("record",))


def _checked_text(lines: list[CampaignLine], document: Document[UnicyclerProtocol]) -> str:
    """The file's text. If it does not compile, each mistake is reported where the protocol causes it."""
    text = "".join(f"{line.text}\n" for line in lines)
    origins = [line.origin for line in lines for _ in line.text.split("\n")]
    try:
        compile_source(CampaignSource("campaign.yaml", text, {}))
    except BadInput as error:
        raise refuse(
            document.problem(
                origins[problem.line - 1] if problem.line else (), f"as a campaign: {problem.message}"
            )
            for problem in error.problems
            if isinstance(problem, Problem)
        ) from None
    return text
