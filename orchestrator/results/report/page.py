"""A run's report: the verdict, and then each section that has something to show."""

from sqlalchemy import Engine

from orchestrator.results.batteries import history_of
from orchestrator.results.queries.history import snapshot
from orchestrator.results.report import aging, battery, curves, diagnostics, events, impedance, procedures
from orchestrator.results.report.evidence import Evidence
from orchestrator.results.report.layout import page
from orchestrator.results.report.markup import Content, Html, moment, tag
from orchestrator.results.report.verdict import verdict
from orchestrator.store.runs import find_run


def report(engine: Engine, which: str) -> bytes:
    """`which` is an id, a campaign's name or `last`. The run may still be going on."""
    with snapshot(engine) as connection:
        found = Evidence(connection, run := find_run(connection, which))
        return page(
            f"{run.name}, run {run.id}", run.simulated, (_header(found), verdict(found)), _sections(found)
        )


def _sections(found: Evidence) -> dict[str, Content]:
    history = history_of(found)
    return {
        "Capacity": aging.capacity(found),
        "Trends": aging.trends(found),
        **procedures.sections(found),
        "Impedance": impedance.spectra(found),
        "Relaxation times": diagnostics.relaxation(found),
        "Pulses": impedance.pulses(found),
        "Discharge curves": curves.discharges(found),
        "dQ/dV and dV/dQ": diagnostics.differential(found),
        "DC resistance": diagnostics.dc_resistance(found),
        "Battery history": battery.history(history),
        "Noted values": battery.noted_values(history),
        "Timeline": curves.timeline(found),
        "Trips": events.trips(found),
        "Gaps": events.gaps(found),
        "Doubtful steps": events.doubtful(found),
        "Flagged measurements": events.flagged(found),
        "Instrument events": events.instruments(found),
        "Notes": events.notes(found),
        "Provenance": events.provenance(found),
    }


def _header(found: Evidence) -> Html:
    run, tested = found.run, found.battery
    facts = [f"Campaign {run.name}, run {run.id}", f"{tested.chemistry}, rated {tested.capacity_ah:g} Ah"]
    if run.battery:
        facts.insert(0, f"Battery {run.battery}")
    facts += [f"{name}: {value}" for name, value in (run.battery_metadata or tested.metadata).items()]
    if found.steps:
        facts.append(f"{moment(found.steps[0].started)} to {moment(run.state['time'])}")
    unnamed = tested.name == "battery"  # the campaign's default
    title = tag("h1", (run.battery or run.name) if unnamed else tested.name)
    return tag("header", tag("p.kicker", "Battery test report"), title, tag("p.note", " · ".join(facts)))
