"""The report as a whole: the verdict, and then each section that has something to show."""

import time
from importlib.metadata import version

from sqlalchemy import Engine

from orchestrator.results.queries.history import snapshot
from orchestrator.results.report import aging, curves, impedance
from orchestrator.results.report import events as events
from orchestrator.results.report.evidence import Evidence
from orchestrator.results.report.markup import Html, asset, document, join, moment, tag
from orchestrator.results.report.verdict import verdict
from orchestrator.store.runs import find_run

SECTIONS = {
    "Capacity": aging.capacity,
    "Trends": aging.trends,
    "Impedance": impedance.spectra,
    "Pulses": impedance.pulses,
    "Discharge curves": curves.discharges,
    "Timeline": curves.timeline,
    "Trips": events.trips,
    "Gaps": events.gaps,
    "Doubtful steps": events.doubtful,
    "Flagged measurements": events.flagged,
    "Instrument events": events.instruments,
    "Notes": events.notes,
    "Provenance": events.provenance,
}
SIMULATED = "SIMULATED DATA: from a model of a battery, not from measurements"
OFFLINE = Html(
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
)


def report(engine: Engine, which: str) -> bytes:
    """`which` is an id, a campaign's name or `last`. The run may still be going on."""
    with snapshot(engine) as connection:
        found = Evidence(connection, run := find_run(connection, which))
        opening = _header(found), verdict(found)
        sections = {title: body for title, section in SECTIONS.items() if (body := join(section(found)))}
    anchors = {title: title.split()[0].lower() for title in sections}
    return document(
        f"{run.name}, run {run.id}" + " (simulated)" * run.simulated,
        asset("results/report/report.css") + (asset("results/report/simulated.css") if run.simulated else ""),
        tag("p.simulated.banner", SIMULATED) if run.simulated else None,
        tag(
            "main",
            opening,
            tag("nav", (tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items())),
            (tag("section", tag("h2", title), body, id=anchors[title]) for title, body in sections.items()),
            tag("footer.note", f"Written {moment(time.time())} by orchestrator {version('orchestrator')}."),
        ),
        head=OFFLINE,
    )


def _header(found: Evidence) -> Html:
    run, battery = found.run, found.battery
    facts = [f"Campaign {run.name}, run {run.id}", f"{battery.chemistry}, rated {battery.capacity_ah:g} Ah"]
    if found.steps:
        facts.append(f"{moment(found.steps[0].started)} to {moment(run.state['time'])}")
    title = tag("h1", battery.name or run.name)
    return tag("header", tag("p.kicker", "Battery test report"), title, tag("p.note", " · ".join(facts)))
