"""What a reader who stops after the first screen must know."""

from collections.abc import Iterator
from itertools import chain

from orchestrator.results.derived.procedures import main_findings
from orchestrator.results.formatting import NOTHING_WATCHED, duration, figures, significant
from orchestrator.results.health.assessment import END_OF_LIFE_SOH, Health, fade_steps
from orchestrator.results.report.events import doubtful_steps, flagged_steps
from orchestrator.results.report.evidence import Evidence
from orchestrator.results.report.markup import Html, tag

RATED = "the rated capacity"
STANDING = {
    "finished": "The run finished after {}.",
    "aborted": "The run was aborted after {}.",
    "tripped": "The run tripped after {}, and waits for an operator.",
    "paused": "The run is paused after {}, so this report is interim.",
    "running": "The run is unfinished after {}, so this report is interim.",
}


def verdict(found: Evidence) -> Html:
    if not found.steps:
        nothing = f"The run is {found.run.status}, and has measured nothing."
        return tag("section", _alarms(found), tag("p.headline", nothing), id="verdict")
    first, *rest = _findings(found)
    return tag(
        "section",
        _alarms(found),
        tag("div.verdict", tag("p.headline", first), tag("ul", (tag("li", each) for each in rest))),
        tag(
            "div.tiles",
            (tag("div.tile", tag("span", a), tag("b", b), tag("span", c)) for a, b, c in _tiles(found)),
        ),
        id="verdict",
    )


def _reference(found: Evidence) -> str:
    """What the end of life is a share of."""
    rated = found.health.end_of_life_ah == END_OF_LIFE_SOH * found.battery.capacity_ah
    return RATED if rated else "the first full discharge"


def _alarms(found: Evidence) -> Iterator[Html]:
    state = found.run.state or {}
    if live := state.get("still_live"):
        yield tag("p.alarm", f"A source may still be on. Check it now: {live}")
    if found.run.status == "tripped":
        yield tag("p.alarm", f"Tripped on {state.get('cause')}: {state.get('detail')}")


def _findings(found: Evidence) -> Iterator[str]:
    """The most important comes first, and is the headline."""
    yield from main_findings(found.health, found.procedures)
    yield from _life(found)
    if age := found.procedures.get("thermal_age"):
        yield from age.findings
    yield from _completeness(found)


def _life(found: Evidence) -> Iterator[str]:
    health, life = found.health, found.health.end_of_life
    limit = f"{significant(health.end_of_life_ah)} Ah ({END_OF_LIFE_SOH:.0%} of {_reference(found)})"
    if life.end_of_life_cycle is not None:
        yield life.verdict
        yield f"End of life means a capacity below {limit}."
        if "storage" in found.procedures:
            yield "In a storage test, these cycles are those of its reference tests."
    capacity = _capacity(found) if health.fade else _measurements(found)
    aging = len(health.fade) > 1
    yield from chain(capacity, _losses(health)) if aging else chain(_losses(health), capacity)
    if aging and life.end_of_life_cycle is None:
        yield f"When will it fall below {limit}, its end of life? {life.verdict}"
    if health.trend and (aging or len(health.trend.points) > 1):
        yield health.trend.verdict
    elif aging:
        yield NOTHING_WATCHED


def _losses(health: Health) -> Iterator[str]:
    if health.peukert_exponent is not None:
        yield f"Capacity depends on the rate, with a Peukert exponent of {health.peukert_exponent:.3f}."
    if leak := health.self_discharge:
        ohm = significant(leak.resistance_ohm)
        yield f"At rest the battery loses {leak.per_month:.1%} a month (by its {leak.method}; Rd is {ohm} Ω)."


def _completeness(found: Evidence) -> Iterator[str]:
    yield STANDING[found.run.status].format(duration(found.elapsed_s))
    if not found.health.fade:
        yield "There is no valid capacity check, so the end of life is not judged."
    if count := len(doubtful_steps(found)):
        yield f"{count} {'step is' if count == 1 else 'steps are'} doubtful, and left out of these results."
    if count := len(flagged_steps(found)):
        yield f"{count} flagged {'measurement is' if count == 1 else 'measurements are'} listed below."


def _capacity(found: Evidence) -> Iterator[str]:
    health = found.health
    cycle, ah = health.fade[-1]
    amps = -fade_steps(found.ended)[-1].current_a
    when = f"In cycle {cycle}" if cycle else "Before the first cycle"
    given = f"{when} the battery gave {significant(ah)} Ah at {significant(amps)} A"
    if len(health.fade) > 1 or _reference(found) == RATED:
        given += f", {ah / health.end_of_life_ah * END_OF_LIFE_SOH:.0%} of {_reference(found)}"
    yield f"{given}."


def _measurements(found: Evidence) -> Iterator[str]:
    points = [point for group in found.health.groups for point in group.points]
    sound = [each for point in points for each in point.measured if each.sound and figures(each.trusted)]
    ohms = [1e3 * each.resistance_ohm for each in sound if each.resistance_ohm]
    if len(ohms) > 1:
        yield f"The resistance measured from {significant(min(ohms))} to {significant(max(ohms))} mΩ."
    elif sound:
        yield f"The last measurement gave {figures(sound[-1].trusted)}."


def _tiles(found: Evidence) -> Iterator[tuple[str, str, str]]:
    health = found.health
    if health.fade:
        first, last = (significant(health.fade[at][1]) for at in (0, -1))
        yield "Capacity", f"{last} Ah", f"at first {first} Ah" if len(health.fade) > 1 else "measured once"
    if trend := health.trend:
        watched = [health.groups[each.group_count - 1] for each in trend.points]
        ohms = [
            (ohm, each)
            for each in watched
            if (point := each.at(trend.label)) and (ohm := point.resistance_ohm)
        ]
        if len(ohms) > 1:
            (new, _), (now, group) = ohms[0], ohms[-1]
            earlier = f"; at first {significant(1e3 * new)} mΩ"
            yield f"Resistance, {trend.label}", f"{significant(1e3 * now)} mΩ", group.name + earlier
    if health.cycles:
        out_ah = sum(each.discharge_ah for each in found.steps)
        yield "Cycles", f"{len(health.cycles):,}", f"{significant(out_ah)} Ah discharged"
    yield "Duration", duration(found.elapsed_s), f"steps: {len(found.steps):,}"
    gaps = [each.data["seconds"] for each in found.events("gap")]
    unwatched = f"gaps: {len(gaps)}, for {duration(sum(gaps))}"
    yield "Trips", str(len(found.events("trip"))), unwatched if gaps else "no gaps in the record"
