"""What a reader who stops after the first screen must know."""

from collections.abc import Iterator

from orchestrator.results.health import END_OF_LIFE_SOH
from orchestrator.results.report.evidence import Evidence, group_name
from orchestrator.results.report.logbook import flagged_steps
from orchestrator.results.report.markup import Html, tag
from orchestrator.results.wording import duration, significant
from orchestrator.store.runs import view_of

STANDING = {
    "finished": "The run finished.",
    "aborted": "The run was aborted before its end.",
    "tripped": "The run is stopped by a trip.",
    "paused": "The run is paused, so this report is interim.",
    "running": "The run is unfinished, so this report is interim.",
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


def reference(found: Evidence) -> str:
    """What the end of life is a share of."""
    rated = found.health.end_of_life_ah == END_OF_LIFE_SOH * found.battery.capacity_ah
    return "the rated capacity" if rated else "the first full discharge"


def _alarms(found: Evidence) -> Iterator[Html]:
    state = found.run.state or {}
    if live := state.get("still_live"):
        yield tag("p.alarm", f"This could not be shown to be off: {live}")
    if found.run.status == "tripped":
        yield tag("p.alarm", f"Tripped on {state.get('cause')}: {state.get('detail')}")


def _findings(found: Evidence) -> Iterator[str]:
    """The weightiest first."""
    health, life = found.health, found.health.end_of_life
    limit = f"{significant(health.end_of_life_ah)} Ah, {END_OF_LIFE_SOH:.0%} of {reference(found)}"
    if life.end_of_life_cycle is not None:
        yield life.verdict
        yield f"End of life means a capacity below {limit}."
    if health.peukert_exponent is not None:
        yield f"Capacity depends on the rate, with a Peukert exponent of {health.peukert_exponent:.3f}."
    if leak := health.self_discharge:
        ohm = significant(leak.resistance_ohm)
        yield f"At rest the battery loses {leak.per_month:.1%} a month (by its {leak.method}; Rd is {ohm} Ω)."
    if health.fade:
        cycle, ah = health.fade[-1]
        step = next(each for each in found.steps if (each.cycle_count, each.discharge_ah) == (cycle, ah))
        share = f"{ah / health.end_of_life_ah * END_OF_LIFE_SOH:.0%} of {reference(found)}"
        given = f"{significant(ah)} Ah at {significant(-step.current_a)} A"
        yield f"In cycle {cycle} the battery gave {given}, {share}."
        if life.end_of_life_cycle is None:
            yield f"End of life (below {limit}): {life.verdict[:1].lower()}{life.verdict[1:]}"
    elif ohms := [
        each.resistance_ohm for group in health.groups for each in group.points if each.resistance_ohm
    ]:
        low, high = significant(1e3 * min(ohms)), significant(1e3 * max(ohms))
        yield f"The battery's resistance measured {low if low == high else f'{low} to {high}'} mΩ."
    if onset := health.onset:
        yield f"Failure sets in at {group_name(health.groups[onset.group_count - 1])}: {onset.reason}."
    yield STANDING.get(found.run.status, f"The run is {found.run.status}.")
    if not health.fade:
        yield "There is no sound capacity check, so the end of life is not judged."
    if found.run.status == "running" and view_of(found.run)["unattended"]:
        yield "No process was driving the run when this was written."
    if count := len(flagged_steps(found)):
        yield f"Flagged measurements, which are listed below: {count}."


def _tiles(found: Evidence) -> Iterator[tuple[str, str, str]]:
    health = found.health
    if health.fade:
        first, last = (significant(health.fade[at][1]) for at in (0, -1))
        yield "Capacity", f"{last} Ah", f"at first {first} Ah" if len(health.fade) > 1 else "measured once"
    if trend := health.trend:
        ohms = [
            ohm
            for each in trend.points
            if (ohm := each.parameters.get("Resistance", each.parameters.get("Ri")))
        ]
        if ohms:
            earlier = f"at first {significant(1e3 * ohms[0])} mΩ" if len(ohms) > 1 else "measured once"
            yield f"Resistance, {trend.label}", f"{significant(1e3 * ohms[-1])} mΩ", earlier
    if health.cycles:
        out_ah = sum(each.discharge_ah for each in found.steps)
        yield "Cycles", f"{len(health.cycles):,}", f"{significant(out_ah)} Ah discharged"
    yield "Duration", duration(found.elapsed_s), f"steps: {len(found.steps):,}"
    gaps = [each.data["seconds"] for each in found.events("gap")]
    unwatched = f"gaps: {len(gaps)}, for {duration(sum(gaps))}"
    yield "Trips", str(len(found.events("trip"))), unwatched if gaps else "no gaps in the record"
