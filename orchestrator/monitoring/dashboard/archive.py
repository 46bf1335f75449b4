"""The pages of what is stored: lists of runs and batteries, and one run with its downloads."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, select

from orchestrator.monitoring.dashboard.frame import Page, battery_link, link, listing, pills, run_link
from orchestrator.monitoring.dashboard.lab import staleness, stored_view
from orchestrator.monitoring.dashboard.live import present, troubles
from orchestrator.monitoring.dashboard.recent import latest_events
from orchestrator.monitoring.dashboard.sample_plots import plot_holder
from orchestrator.results.export.tables import TABLES
from orchestrator.results.formatting import cell, duration
from orchestrator.results.report.markup import Content, Html, join, moment, tag
from orchestrator.store import holds
from orchestrator.store.batteries import RunFilter, list_runs, sum_up_batteries
from orchestrator.store.runs import SILENT_S, UNDER_WAY, UNFINISHED, Run, plain
from orchestrator.store.tables import runs

RUNS_A_PAGE = 50
BATTERIES_A_PAGE = 25
RUN_FILTERS = ("battery", "name", "station", "status")
STATUSES = ("unfinished", *UNFINISHED, "finished", "aborted", "refused")
# Each format's name for the reader, and the ending of its files.
FORMATS = {
    "csv": ("CSV", "csv"),
    "parquet": ("Parquet", "parquet"),
    "bdf": ("Battery Data Format (samples only)", "bdf.csv"),
}


def runs_page(connection: Connection, filters: Mapping[str, str], page: int) -> Page:
    """`filters` has some of RUN_FILTERS. Page 0 has the newest runs."""
    battery, name, station, status = map(filters.get, RUN_FILTERS)
    wanted = RunFilter(battery, name, station, status=status)
    found = list_runs(connection, wanted, (page + 1) * RUNS_A_PAGE + 1)[::-1][page * RUNS_A_PAGE :]
    search = _form(
        "runs",
        "Search",
        _input("battery", "Battery; * is any text", filters),
        _input("name", "Campaign", filters),
        _input("station", "Station", filters),
        _select("status", {"": "any status"} | {each: each for each in STATUSES}, filters.get("status")),
    )
    header = (
        "Compare",
        "Run",
        "Battery",
        "Channel",
        "Status",
        "Submitted",
        "Elapsed",
        "Last capacity",
        "Report",
    )
    table = listing(header, map(_run_row, found[:RUNS_A_PAGE]))
    pages = [link("Newer runs", "runs", **filters, page=page - 1)] if page else []
    if len(found) > RUNS_A_PAGE:
        pages.append(link("Older runs", "runs", **filters, page=page + 1))
    controls = tag("div.controls", tag("button.button", "Compare the ticked runs"), pages)
    content = tag("form", table, controls, action="compare") if found else tag("p", "There are no such runs.")
    return Page("Runs", tag("section", search, content))


def _run_row(run: Mapping[str, Any]) -> Sequence[Content]:
    number = run["run"]
    return (
        tag("input", type="checkbox", name="run", value=number, aria_label=f"Compare run {number}"),
        run_link(number, run["name"]),
        battery_link(run["battery"]),
        f"{run['station']}/{run['channel']}",
        _status(run, bool(run["hold"])),
        moment(run["created"]),
        *_totals(run),
        tag("a", "Report", href=f"report/{number}"),
    )


def _status(listed: Mapping[str, Any], held: bool) -> Html:
    silent = listed["status"] in UNDER_WAY and time.time() - listed["updated"] > SILENT_S
    return tag("div", pills(listed["status"], listed["simulated"], held, silent))


def _totals(listed: Mapping[str, Any]) -> tuple[str, str]:
    capacity = cell(listed["capacity_ah"])
    return duration(listed["elapsed_s"]), capacity and f"{capacity} Ah"


def batteries_page(connection: Connection, filters: Mapping[str, str], after: str) -> Page:
    """In the order of their ids, from the first one after `after`."""
    query = select(runs.c.battery).where(
        runs.c.battery > plain(after), *RunFilter(filters.get("battery")).conditions()
    )
    ids = connection.scalars(query.distinct().order_by(runs.c.battery).limit(BATTERIES_A_PAGE + 1)).all()
    shown = ids[:BATTERIES_A_PAGE]
    listed = list_runs(connection, RunFilter(among=shown))
    rows = [_battery_row(each) for each in sum_up_batteries(shown, listed)]
    header = "Battery", "Runs", "Last channel", "Last status", "Elapsed", "Last capacity", "Metadata"
    nothing = "There are no such batteries. A battery gets its id from `battery.id` or `submit --battery`."
    content = [
        _form("batteries", "Search", _input("battery", "Battery; * is any text", filters)),
        listing(header, rows) if rows else tag("p", nothing),
    ]
    if len(ids) > len(shown):
        content.append(tag("p", link("More batteries", "batteries", **filters, after=shown[-1])))
    return Page("Batteries", tag("section", content))


def _battery_row(battery: Mapping[str, Any]) -> Sequence[Content]:
    return (
        battery_link(battery["battery"]),
        str(len(battery["runs"])),
        f"{battery['station']}/{battery['channel']}",
        _status(battery, battery["held"]),
        *_totals(battery),
        ", ".join(f"{key}: {value}" for key, value in battery["metadata"].items()),
    )


def run_page(connection: Connection, run: Run) -> Page:
    view, under_way = stored_view(run), run.status in UNDER_WAY
    view["held"] = run.hold and holds.describe(run)
    heading = (
        tag("h2", f"{run.station}/{run.channel}"),
        pills(view["state"], run.simulated, bool(run.hold), view["stale"]),
    )
    battery = run.battery and join("Battery ", battery_link(run.battery), ". ")
    facts = tag("span", battery, f"Submitted {moment(run.created)}.")
    download = _form(
        "export",
        "Download",
        tag("input", type="hidden", name="run", value=run.id),
        _select("table", {name: name for name in TABLES}),
        _select("format", {name: words for name, (words, _) in FORMATS.items()}),
    )
    section = tag(
        "section.run-page",
        tag("div.heading", heading, data_part="heading"),
        tag("div", staleness(view), troubles(view), data_part="troubles"),
        tag("div.run", facts, tag("a.button", "Report", href=f"report/{run.id}")),
        download,
        tag("div", present(view, view["stale"]) if under_way else None, data_part="now"),
        plot_holder(run, "Latest" if run.status in UNFINISHED else "Whole run"),
        tag("div", latest_events(connection, run.station, run), data_part="events"),
    )
    return Page(f"Run {run.id}, {run.name}", section, refreshes=run.status in UNFINISHED, has_plots=True)


def _form(action: str, verb: str, *fields: Html) -> Html:
    return tag("form.controls", fields, tag("button.button", verb), action=action)


def _input(name: str, hint: str, values: Mapping[str, str]) -> Html:
    return tag("input", name=name, value=values.get(name), placeholder=hint, aria_label=hint)


def _select(name: str, choices: Mapping[str, str], chosen: str | None = None) -> Html:
    options = (
        tag("option", words, value=value, selected="" if value == chosen else None)
        for value, words in choices.items()
    )
    return tag("select", options, name=name, aria_label=name)
