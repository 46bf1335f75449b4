"""What each address answers. In a daemon, `/`, `/healthz` and `/metrics` answer without the database."""

import json
import math
import re
import threading
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from sqlalchemy import Connection, Engine

from orchestrator.control.view import View
from orchestrator.errors import BadInput, Failure
from orchestrator.monitoring.dashboard import archive, lab
from orchestrator.monitoring.dashboard.builds import Builder
from orchestrator.monitoring.dashboard.frame import Page, framed
from orchestrator.monitoring.dashboard.live import live_page
from orchestrator.monitoring.dashboard.metrics import metrics
from orchestrator.monitoring.dashboard.recent import recent_parts
from orchestrator.monitoring.dashboard.sample_plots import sample_plots
from orchestrator.results.export.tables import TABLES
from orchestrator.results.queries.history import snapshot
from orchestrator.results.report.layout import REPORT_POLICY
from orchestrator.results.report.markup import Content, asset, join
from orchestrator.results.report.plot import plotly_js
from orchestrator.store.runs import find_run

HTML, TEXT, SCRIPT = (f"text/{kind}; charset=utf-8" for kind in ("html", "plain", "javascript"))
SCRIPTS = {
    "/live.js": "monitoring/dashboard/live.js",
    "/samples.js": "monitoring/dashboard/samples.js",
    "/plot.js": "results/report/plot.js",
}
LONGEST_REPORT_S, LONGEST_DOWNLOAD_S = 600.0, 3600.0
WAIT_S = 3.0  # for another visitor's turn at the database
KEEP_S = 2.0

Query = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class PageReply:
    body: bytes
    kind: str = HTML
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    rest: Generator[bytes, None, None] | None = None  # the remainder of a long body, as it is made


@dataclass(frozen=True)
class DaemonStatus:
    views: Callable[[], list[View]]
    stalled: Callable[[], list[str]]
    database_failure: Callable[[], str]
    alert_failure: Callable[[], str]
    poll_s: float


class Site:
    def __init__(self, engine: Engine, daemon: DaemonStatus | None = None) -> None:
        self._engine, self._daemon = engine, daemon
        self._reports = Builder(engine.url, "report", LONGEST_REPORT_S)
        self._downloads = Builder(engine.url, "download", LONGEST_DOWNLOAD_S)
        self._reading = threading.Lock()
        self._kept: dict[str, tuple[float, PageReply]] = {}  # until when, and the answer

    def close(self) -> None:
        self._reports.close()
        self._downloads.close()

    def answer(self, path: str, query: Query) -> PageReply:
        """Raises BadInput if there is no such page, and Failure if it cannot be made just now."""
        found = self._daemon and self._from_daemon(self._daemon, path)
        found = found or _script(path) or self._from_process(path, query) or self._from_database(path, query)
        if not found:
            raise BadInput("there is no such page; start at /")
        return found

    def _from_daemon(self, daemon: DaemonStatus, path: str) -> PageReply | None:
        stalled, failure = daemon.stalled(), daemon.database_failure()
        match path:
            case "/":
                return PageReply(framed(live_page(daemon.views(), stalled, failure, daemon.poll_s), True))
            case "/history":
                return self._read(lambda connection: recent_parts(connection, daemon.views()), "history")
            case "/metrics":
                body = metrics(daemon.views(), stalled, failure, daemon.alert_failure())
                return PageReply(body, "text/plain; version=0.0.4; charset=utf-8")
            case "/healthz":
                troubles = {
                    "stalled": stalled,
                    "database_failure": failure,
                    "alert_failure": daemon.alert_failure(),
                }
                healthy = not any(troubles.values())
                body = json.dumps({"healthy": healthy, **troubles}).encode()
                return PageReply(body, "application/json; charset=utf-8", 200 if healthy else 503)
        return None

    def _from_process(self, path: str, query: Query) -> PageReply | None:
        if wanted := re.fullmatch(r"/report/([0-9]{1,9})", path):
            return self._report("report", wanted[1])
        if path == "/compare":
            if len(chosen := query.get("run", ())) < 2:
                raise BadInput("a comparison needs two runs or more; go back and tick them")
            return self._report("compare", *map(_digits, chosen))
        if path == "/export":
            return self._download(query)
        return None

    def _report(self, *arguments: str) -> PageReply:
        # The policy inside the report applies too, and allows only its own two scripts.
        policy = f"{REPORT_POLICY}; script-src 'unsafe-inline'"
        return PageReply(self._reports.whole(*arguments), headers={"Content-Security-Policy": policy})

    def _download(self, query: Query) -> PageReply:
        run, table, form = (
            _digits(_text(query, "run")),
            _text(query, "table"),
            _text(query, "format") or "csv",
        )
        if table not in TABLES or form not in archive.FORMATS:
            raise BadInput(f"give a table ({', '.join(TABLES)}) and a format ({', '.join(archive.FORMATS)})")
        output = self._downloads.stream("export", run, table, "--format", form)
        name = f"run-{run}-{table}.{archive.FORMATS[form][1]}"
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        # Reading the first chunk here lets a refusal become an error page.
        return PageReply(next(output, b""), "application/octet-stream", headers=headers, rest=output)

    def _from_database(self, path: str, query: Query) -> PageReply | None:
        filters = {key: value for key in archive.RUN_FILTERS if (value := _text(query, key))}
        match path:
            case "/" | "/stations":
                return self._read(lab.stations_page, "stations")
            case "/queue":
                return self._read(lab.queue_page, "queue")
            case "/runs":
                page = int(_digits(_text(query, "page") or "0", most=6))
                return self._read(lambda connection: archive.runs_page(connection, filters, page))
            case "/batteries":
                after = _text(query, "after")
                return self._read(lambda connection: archive.batteries_page(connection, filters, after))
            case "/run":
                run = _digits(_text(query, "id"))
                return self._read(lambda connection: archive.run_page(connection, find_run(connection, run)))
            case "/samples":
                run, period = _digits(_text(query, "run")), (_seconds(query, "from"), _seconds(query, "to"))
                return self._read(
                    lambda connection: sample_plots(connection, find_run(connection, run), *period)
                )
        return None

    def _read(self, make: Callable[[Connection], Page | Content], keep_as: str = "") -> PageReply:
        """One visitor at a time reads the database. What all of them poll for is kept for KEEP_S."""
        if not self._reading.acquire(timeout=WAIT_S):
            raise Failure("the database is not answering")
        try:
            if keep_as in self._kept and self._kept[keep_as][0] > time.monotonic():
                return self._kept[keep_as][1]
            with snapshot(self._engine) as connection:
                made = make(connection)
                is_daemon = self._daemon is not None
                answer = PageReply(
                    framed(made, is_daemon) if isinstance(made, Page) else join(made).encode(errors="replace")
                )
            if keep_as:
                self._kept[keep_as] = time.monotonic() + KEEP_S, answer
            return answer
        finally:
            self._reading.release()


def _script(path: str) -> PageReply | None:
    if path == "/plotly.js":
        return PageReply(
            plotly_js().encode(), SCRIPT, headers={"Cache-Control": "max-age=31536000, immutable"}
        )
    return PageReply(asset(SCRIPTS[path]).encode(), SCRIPT) if path in SCRIPTS else None


def _text(query: Query, name: str) -> str:
    return query.get(name, [""])[0]


def _digits(text: str, most: int = 9) -> str:
    if not re.fullmatch(f"[0-9]{{1,{most}}}", text):
        raise BadInput(f"{text!r} is not the number of a run or a page")
    return text


def _seconds(query: Query, name: str) -> float | None:
    if not (text := _text(query, name)):
        return None
    with suppress(ValueError):
        if math.isfinite(seconds := float(text)):
            return seconds
    raise BadInput(f"`{name}` must be a number of seconds, not {text!r}")
