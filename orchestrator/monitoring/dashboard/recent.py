"""The part of the live page that comes from the database: each channel's latest samples and events."""

import math
import threading
import time
from collections.abc import Callable, Iterator

import numpy as np
from sqlalchemy import Connection, Engine, select

from orchestrator.errors import Failure
from orchestrator.monitoring.dashboard.page import View
from orchestrator.results.queries.history import snapshot
from orchestrator.results.report.markup import Html, join, moment, tag
from orchestrator.results.report.timeline import SAMPLED, read_gaps, strips, thinned
from orchestrator.store.runs import Run
from orchestrator.store.tables import events, runs, samples

SAMPLES = 1000
BUCKETS = 150
EVENTS = 8
KEEP_S = 3.0
WAIT_S = 2.0
SERIOUS = ("trip", "still_live", "link_lost", "gap")


class Recent:
    """However many visitors there are, one at a time reads the database, and no more than each KEEP_S."""

    def __init__(self, engine: Engine, views: Callable[[], list[View]]) -> None:
        self._engine, self._views = engine, views
        self._reading = threading.Lock()
        self._parts, self._read_at = b"", -math.inf

    def parts(self) -> bytes:
        if not self._reading.acquire(timeout=WAIT_S):
            raise Failure("the database is not answering")
        try:
            if time.monotonic() - self._read_at > KEEP_S:
                with snapshot(self._engine) as connection:
                    found = join(
                        tag("div", _history(connection, view), data_part=f"history-{number}")
                        for number, view in enumerate(self._views())
                    )
                self._parts, self._read_at = found.encode(errors="replace"), time.monotonic()
            return self._parts
        finally:
            self._reading.release()


def _history(connection: Connection, view: View) -> Iterator[Html]:
    """Between runs, the channel's last one is still a tap away."""
    query = select(runs).filter_by(station=view["station"], channel=view["channel"])
    query = query.where(runs.c.samples > 0) if view["run"] is None else query.filter_by(id=view["run"])
    run = connection.execute(query.order_by(runs.c.updated.desc()).limit(1)).first()
    if run and view["run"] is None:
        link = tag("a", f"report of {run.name}, run {run.id}", href=f"report/{run.id}")
        yield tag("p", f"The last run here is {run.status}. Read the ", link, ".")
    elif run:
        yield _plots(connection, run)
    yield from _events(connection, view["station"], run)


def _plots(connection: Connection, run: Run) -> Html:
    query = select(*samples.c[SAMPLED]).filter_by(run=run.id).order_by(samples.c.number.desc())
    rows = np.array([tuple(row) for row in connection.execute(query.limit(SAMPLES))][::-1], dtype=float)
    if not len(rows):
        return Html()
    span = float(rows[0, 0]), float(rows[-1, 0])
    gaps = read_gaps(connection, run, since_s=span[0])
    return tag("div.plots", strips(thinned([rows], span, gaps, BUCKETS), span, gaps))


def _events(connection: Connection, station: str, run: Run | None) -> Iterator[Html]:
    """Of the run, and of the whole station."""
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
