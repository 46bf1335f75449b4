"""The HTTP server, for a daemon or for a database alone. `site` says what each address answers."""

import ipaddress
import logging
import re
import socket
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler
from itertools import chain
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qs

from sqlalchemy import Engine

from orchestrator.control.view import View
from orchestrator.errors import BadInput, Failure
from orchestrator.monitoring.dashboard.site import TEXT, DaemonStatus, PageReply, Site

log = logging.getLogger(__name__)

MOST_CONNECTIONS = 64  # their file descriptors come out of the same allowance as the instruments'
HEADERS = {
    "Cache-Control": "no-store",
    "Connection": "close",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'unsafe-inline'; img-src data:",
}


def serve_dashboard(
    host: str,
    port: int,
    views: Callable[[], list[View]],
    stalled: Callable[[], list[str]],
    database_failure: Callable[[], str],
    engine: Engine,
    poll_s: float = 1.0,
    alert_failure: Callable[[], str] = str,
) -> AbstractContextManager[str]:
    """Serves a daemon's live page and the lab's pages in the background, and yields their URL."""
    site = Site(engine, DaemonStatus(views, stalled, database_failure, alert_failure, poll_s))
    return _serving(host, port, site, "`port` or `host` under `dashboard` in the daemon file")


def serve_database(host: str, port: int, engine: Engine) -> AbstractContextManager[str]:
    """Serves the lab's pages in the background, and yields their URL."""
    return _serving(host, port, Site(engine), "--port or --host")


@contextmanager
def _serving(host: str, port: int, site: Site, settings: str) -> Iterator[str]:
    try:
        server = Server(host, port, site)
    except (OSError, UnicodeError) as error:
        raise Failure(
            f"the live page cannot listen on {host} port {port}: {getattr(error, 'strerror', error)}; "
            f"choose another {settings}"
        ) from None
    with server, closing(site):
        threading.Thread(target=server.serve_forever, args=(0.1,), name="live page", daemon=True).start()
        try:
            address, port = server.socket.getsockname()[:2]
            yield f"http://[{address}]:{port}/" if ":" in address else f"http://{address}:{port}/"
        finally:
            server.shutdown()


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
        if not isinstance(sys.exception(), OSError):  # an OSError means that the visitor left
            log.exception("a web page could not be served")


class Handler(BaseHTTPRequestHandler):
    server_version, sys_version = "orchestrator", ""
    protocol_version = "HTTP/1.1"  # for chunks
    timeout = 30

    def __init__(self, site: Site, host: str, request: Any, client: Any, server: Server) -> None:
        self._site, self._host = site, host.lower()
        self._private = _is_loopback(server.socket.getsockname()[0])
        super().__init__(request, client, server)

    def do_GET(self) -> None:
        answer = self._answer()
        self.send_response(answer.status)
        headers = HEADERS | {"Content-Type": answer.kind} | answer.headers
        if answer.status == 503:
            headers["Refresh"] = "5"
        if answer.rest:
            with closing(answer.rest):
                self._send(headers | {"Transfer-Encoding": "chunked"}, _chunks(answer.body, answer.rest))
        else:
            self._send(headers | {"Content-Length": str(len(answer.body))}, [answer.body])

    do_HEAD = do_GET

    def _send(self, headers: dict[str, str], body: Iterable[bytes]) -> None:
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.writelines(body)

    def _answer(self) -> PageReply:
        # A web site can point a name of its own at 127.0.0.1, and so read this page through a browser here.
        name = re.sub(r":[0-9]*$", "", self.headers.get("Host", "localhost").strip()).strip("[]").lower()
        if self._private and name not in ("localhost", self._host) and not _is_loopback(name):
            return _refusal(403, "this page is served on loopback; open it as localhost or 127.0.0.1")
        path, _, query = self.path.partition("?")
        try:
            return self._site.answer(path, parse_qs(query))
        except Failure as failure:
            return _refusal(404 if isinstance(failure, BadInput) else 503, str(failure))

    def log_message(self, format: str, *args: Any) -> None:
        """A line for each request would bury the daemon's own log."""


def _refusal(status: int, why: str) -> PageReply:
    return PageReply(f"{why}\n".encode(errors="replace"), TEXT, status)


def _chunks(first: bytes, rest: Iterable[bytes]) -> Iterator[bytes]:
    """After a failure the closing chunk is missing, which tells the browser that the file is incomplete."""
    try:
        for chunk in filter(None, chain([first], rest)):
            yield b"%x\r\n%b\r\n" % (len(chunk), chunk)
        yield b"0\r\n\r\n"
    except Failure as failure:
        log.warning("a download was cut short: %s", failure)


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return False
