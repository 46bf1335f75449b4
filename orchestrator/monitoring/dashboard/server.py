"""The HTTP server. Only `/history` and `/report/N` touch the database; the rest answers while it is down."""

import ipaddress
import json
import logging
import re
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from sqlalchemy import Engine

from orchestrator.errors import BadInput, Failure
from orchestrator.monitoring.dashboard.metrics import metrics
from orchestrator.monitoring.dashboard.page import View, page
from orchestrator.monitoring.dashboard.recent import Recent
from orchestrator.monitoring.dashboard.reports import Reports
from orchestrator.results.report.markup import asset

log = logging.getLogger(__name__)

MOST_CONNECTIONS = 64  # their file descriptors come out of the same allowance as the instruments'
HTML, TEXT = "text/html", "text/plain"
HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'unsafe-inline'; img-src data:",
}

Answer = tuple[int, str, bytes]  # status, media type, body


@contextmanager
def serve_dashboard(
    host: str,
    port: int,
    views: Callable[[], list[View]],
    stalled: Callable[[], list[str]],
    database_failure: Callable[[], str],
    engine: Engine,
    poll_s: float = 1.0,
    alert_failure: Callable[[], str] = str,
) -> Iterator[str]:
    """Serve in the background, and yield the page's URL. A view some `poll_s` old is shown as stale."""
    reports = Reports(engine.url)
    site = Site(views, stalled, database_failure, Recent(engine, views), reports, poll_s, alert_failure)
    try:
        server = Server(host, port, site)
    except (OSError, UnicodeError) as error:
        raise Failure(
            f"the live page cannot listen on {host} port {port}: {getattr(error, 'strerror', error)}; "
            "choose another `port` or `host` under `dashboard` in the daemon file"
        ) from None
    with server, closing(reports):
        threading.Thread(target=server.serve_forever, args=(0.1,), name="live page", daemon=True).start()
        try:
            address, port = server.socket.getsockname()[:2]
            yield f"http://[{address}]:{port}/" if ":" in address else f"http://{address}:{port}/"
        finally:
            server.shutdown()


@dataclass(frozen=True)
class Site:
    views: Callable[[], list[View]]
    stalled: Callable[[], list[str]]
    database_failure: Callable[[], str]
    recent: Recent
    reports: Reports
    poll_s: float
    alert_failure: Callable[[], str]

    def answer(self, path: str) -> Answer:
        if wanted := re.fullmatch(r"/report/([0-9]{1,9})", path):
            return 200, HTML, self.reports.of(int(wanted[1]))
        views, stalled, failure = self.views(), self.stalled(), self.database_failure()
        match path:
            case "/":
                return 200, HTML, page(views, stalled, failure, self.poll_s)
            case "/live.js":
                return 200, "text/javascript", asset("monitoring/dashboard/live.js").encode()
            case "/history":
                return 200, HTML, self.recent.parts()
            case "/metrics":
                return 200, f"{TEXT}; version=0.0.4", metrics(views, stalled, failure, self.alert_failure())
            case "/healthz":
                troubles = {"stalled": stalled, "database_failure": failure}
                troubles["alert_failure"] = self.alert_failure()
                found = {"healthy": not any(troubles.values()), **troubles}
                return 200 if found["healthy"] else 503, "application/json", json.dumps(found).encode()
        raise BadInput("there is no such page; try /, /healthz, /metrics or /report/RUN with a run's id")


class Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = MOST_CONNECTIONS

    def __init__(self, host: str, port: int, site: Site) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._open: set[Any] = set()
        super().__init__((host, port), partial(Handler, site, host))

    def verify_request(self, request: Any, client_address: Any) -> bool:
        self._open.add(request)
        return len(self._open) <= MOST_CONNECTIONS

    def close_request(self, request: Any) -> None:
        self._open.discard(request)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # which is a visitor who left
            log.exception("the live page failed")


class Handler(BaseHTTPRequestHandler):
    server_version, sys_version = "orchestrator", ""
    timeout = 30

    def __init__(self, site: Site, host: str, request: Any, client: Any, server: Server) -> None:
        self._site, self._host = site, host.lower()
        self._private = _is_loopback(server.socket.getsockname()[0])
        super().__init__(request, client, server)

    def do_GET(self) -> None:
        status, kind, body = self._answer()
        self.send_response(status)
        headers = HEADERS | {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (headers | ({"Refresh": "5"} if status == 503 else {})).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def _answer(self) -> Answer:
        # A web site can point a name of its own at 127.0.0.1, and so read this page through a browser here.
        name = re.sub(r":[0-9]*$", "", self.headers.get("Host", "localhost").strip()).strip("[]").lower()
        if self._private and name not in ("localhost", self._host) and not _is_loopback(name):
            return 403, TEXT, b"this page is served on loopback; open it as localhost or 127.0.0.1\n"
        try:
            return self._site.answer(self.path.partition("?")[0])
        except Failure as failure:
            return (
                404 if isinstance(failure, BadInput) else 503,
                TEXT,
                f"{failure}\n".encode(errors="replace"),
            )

    def log_message(self, format: str, *args: Any) -> None:
        """A line for each request would bury the daemon's own log."""


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return False
