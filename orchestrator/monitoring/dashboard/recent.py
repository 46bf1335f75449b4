"""The parts of the live page that come from the database, apart from the plots themselves."""

from collections.abc import Iterator, Sequence

from sqlalchemy import Connection, select

from orchestrator.control.view import View
from orchestrator.monitoring.dashboard.sample_plots import plot_holder
from orchestrator.results.report.markup import Content, Html, moment, tag
from orchestrator.store.runs import Run
from orchestrator.store.tables import events, runs

EVENTS = 8
SERIOUS = ("trip", "fault", "still_live", "link_lost", "gap", "held", "watchdog_expired")


def recent_parts(connection: Connection, views: Sequence[View]) -> Iterator[Html]:
    for number, view in enumerate(views):
        run = _shown_run(connection, view)
        yield tag("div", run and _plots_or_link(view, run), data_part=f"plots-{number}")
        yield tag("div", latest_events(connection, view["station"], run), data_part=f"events-{number}")


def _shown_run(connection: Connection, view: View) -> Run | None:
    """The channel's run or, between runs, its last one."""
    query = select(runs).filter_by(station=view["station"], channel=view["channel"])
    query = query.where(runs.c.samples > 0) if view["run"] is None else query.filter_by(id=view["run"])
    return connection.execute(query.order_by(runs.c.updated.desc()).limit(1)).first()


def _plots_or_link(view: View, run: Run) -> Content:
    if view["run"] is not None:
        return plot_holder(run)
    link = tag("a", f"report of {run.name}, run {run.id}", href=f"report/{run.id}")
    return tag("p", f"The last run here is {run.status}. Read the ", link, ".")


def latest_events(connection: Connection, station: str, run: Run | None) -> Iterator[Html]:
    """Those of the run, and those of the station that belong to no run."""
    latest = select(events).order_by(events.c.id.desc()).limit(EVENTS)
    found = list(connection.execute(latest.filter_by(run=None, station=station)))
    if run:
        found += connection.execute(latest.filter_by(run=run.id))
    items = [
        tag(
            "li" + ".serious" * (each.kind in SERIOUS),
            tag("time", moment(each.time)),
            tag("span", tag("b", each.kind.replace("_", " ")), " ", each.detail),
        )
        for each in sorted(found, key=lambda each: -each.id)[:EVENTS]
    ]
    if items:
        yield tag("h3", "Latest events")
        yield tag("ul.events", items)
