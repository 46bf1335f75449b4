"""The pages that show the whole lab as it is now, from the database: its stations, and their queues."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Connection

from orchestrator.control.view import View, idle_view
from orchestrator.monitoring.dashboard.frame import Page, battery_link, link, listing, pills, run_link
from orchestrator.monitoring.dashboard.live import troubles
from orchestrator.results.formatting import duration
from orchestrator.results.report.markup import Content, Html, moment, tag
from orchestrator.store import holds
from orchestrator.store.runs import UNDER_WAY, Run, unfinished
from orchestrator.store.stations import ChannelRow, channels_of, is_served
from orchestrator.store.status import view_of


@dataclass
class ChannelContents:
    announced: ChannelRow | None = None
    under_way: list[Run] = field(default_factory=list)
    queued: list[Run] = field(default_factory=list)
    held: list[Run] = field(default_factory=list)


def stored_view(run: Run) -> View:
    """With every key of a view, also for a run that has not begun or that an older release stored."""
    return idle_view(run.station, run.channel, None, run.simulated) | view_of(run)


def staleness(view: View) -> Iterator[Html]:
    if view["unattended"] and view["stopped"]:
        yield tag(
            "p.notice", f"No process drives this run. It was switched off {duration(view['age_s'])} ago."
        )
    elif view["stale"]:
        yield tag(
            "p.alarm",
            f"Stale: nothing has been stored for {duration(view['age_s'])}. Outputs may still be on.",
        )


def stations_page(connection: Connection) -> Page:
    lab: dict[str, dict[str, ChannelContents]] = defaultdict(lambda: defaultdict(ChannelContents))
    for row in channels_of(connection):
        lab[row.station][row.channel].announced = row
    for run in unfinished(connection):
        channel = lab[run.station][run.channel]
        (channel.under_way if run.status in UNDER_WAY else channel.queued).append(run)
    for run in holds.held_runs(connection):
        lab[run.station][run.channel].held.append(run)
    sections = [_station(name, lab[name]) for name in sorted(lab)]
    nothing = tag(
        "section",
        "No daemon has used this database, and no run is unfinished. See ",
        link("Runs", "runs"),
        ".",
    )
    return Page("Stations", tag("div", sections or nothing, data_part="stations"), refreshes=True)


def _station(name: str, channels: dict[str, ChannelContents]) -> Html:
    announced = next((each.announced for each in channels.values() if each.announced), None)
    pill, warning = _daemon_state(announced)
    in_order = sorted(channels, key=lambda channel: (len(channel), channel))  # so that n2 comes before n10
    return tag(
        "section",
        tag("div.heading", tag("h2", name), pill),
        warning,
        listing(
            ("Channel", "State", "Run", "Battery", "Reading", "Progress", "Queued", "Remarks"),
            (row for channel in in_order for row in _rows(channel, channels[channel])),
        ),
    )


def _daemon_state(announced: ChannelRow | None) -> tuple[Html, Content]:
    if announced is None:
        return tag("span.pill", "no daemon"), None
    if is_served(announced):
        return tag("span.pill.serving", "serving"), None
    if not announced.seen:
        return tag("span.pill.paused", "stopped"), tag("p.notice", "Its daemon was stopped.")
    words = (
        f"This station has been silent for {duration(time.time() - announced.seen)}, since "
        f"{moment(announced.seen)}. Its PC, daemon or network may be down. Go and check its batteries."
    )
    return tag("span.pill.silent-station", "silent"), tag("p.alarm", words)


def _rows(name: str, channel: ChannelContents) -> Iterator[Sequence[Content]]:
    """One for each run under way, or one for the idle channel."""
    queued = tag("a", str(len(channel.queued)), href="queue") if channel.queued else None
    remarks = [tag("p.alarm", f"Held: {holds.describe(run)}") for run in channel.held]
    for view in map(stored_view, channel.under_way):
        yield (
            name,
            tag("div", pills(view["state"], view["simulated"], bool(channel.held), view["stale"])),
            run_link(view["run"], view["name"]),
            battery_link(view["battery"]),
            _reading(view),
            _progress(view),
            queued,
            _remarks([*staleness(view), *troubles(view), *remarks]),
        )
    if not channel.under_way:
        served = channel.announced is not None and is_served(channel.announced)
        if channel.announced and channel.announced.warning:
            remarks.insert(0, tag("p.alarm", channel.announced.warning))
        state = tag("div", pills("idle" if served else "unknown", held=bool(channel.held)))
        yield name, state, None, None, None, None, queued, _remarks(remarks)


def _remarks(paragraphs: Sequence[Html]) -> Content:
    return tag("div", paragraphs) if paragraphs else None


def _reading(view: View) -> Content:
    reading = view["reading"] or {}
    forms = {"voltage_v": "{:.3f}\xa0V", "current_a": "{:+z.2f}\xa0A", "battery_degc": "{:z.1f}\xa0°C"}
    shown = [form.format(reading[key]) for key, form in forms.items() if reading.get(key) is not None]
    return tag("s" if view["stale"] else "span", ", ".join(shown).replace("-", "−")) if shown else None


def _progress(view: View) -> str:
    if view["progress"] is None:
        return ""
    return ", ".join(filter(None, (view["kind"], f"{view['progress']:.0%} of the run")))


def queue_page(connection: Connection) -> Page:
    runs = unfinished(connection)
    busy = {(run.station, run.channel): run for run in runs if run.status in UNDER_WAY}
    served = {(each.station, each.channel) for each in channels_of(connection) if is_served(each)}
    standing = holds.Holds(connection)

    def waits_for(run: Run) -> str:
        place = run.station, run.channel
        reasons = [standing.reason(*place, run.battery)]
        if place not in served:
            reasons.append("no daemon is serving its channel")
        if place in busy:
            reasons.append(f"run {busy[place].id} is on its channel")
        if run.start_at and run.start_at > time.time():
            reasons.append(f"it starts at {moment(run.start_at)} at the earliest")
        return "; ".join(filter(None, reasons))

    queued = sorted(
        (run for run in runs if run.status not in UNDER_WAY), key=lambda run: (run.station, run.channel)
    )
    rows = [
        (
            f"{run.station}/{run.channel}",
            run_link(run.id, run.name),
            battery_link(run.battery),
            moment(run.created),
            waits_for(run),
        )
        for run in queued
    ]
    header = "Channel", "Run", "Battery", "Submitted", "Waits because"
    content = listing(header, rows) if rows else "No run is queued."
    return Page("Queue", tag("section", content, data_part="queue"), refreshes=True)
