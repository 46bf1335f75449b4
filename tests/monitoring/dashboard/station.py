"""A live page over a real database, whose views the test sets."""

import html
import re
import time
from contextlib import contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

from orchestrator.control.view import idle_view
from orchestrator.model.signals import Reading
from orchestrator.monitoring.dashboard.server import serve_dashboard
from tests.results.made_up import MadeUp

LIMITS = {"undervoltage_v": 9.0, "overvoltage_v": 15.6, "charge_a": 36.0, "discharge_a": None}
LIMITS |= {"battery_degc": 70.0, "chamber_degc": None}


class Station:
    def __init__(self, folder):
        self.run = MadeUp(folder / "run.db")
        self.run.discharge(30)
        self.stalled, self.failure, self.age_s = [], "", 0.0
        self.view = idle_view("lab", "a", Reading(12.5, -3.25, 21.0), simulated=True)
        self.view |= {"run": self.run.id, "name": "made-up", "state": "running", "limits": LIMITS}
        self.view |= {"step": 1, "kind": "discharge", "label": "", "step_s": 60.0, "counters": {"cycle": 3}}
        self.view |= {"elapsed_s": 900.0, "remaining_s": 2700.0, "progress": 0.25}

    @contextmanager
    def serving(self, port=0):
        sources = self.views, lambda: self.stalled, lambda: self.failure, self.run.engine
        with serve_dashboard("127.0.0.1", port, *sources) as self.url:
            self.port = urlsplit(self.url).port
            yield self

    def views(self):
        return [self.view | {"updated": time.time() - self.age_s}]

    def get(self, path, method="GET", **headers):
        return get(self.url, path, method, **headers)


def get(url, path, method="GET", **headers):
    connection = HTTPConnection("127.0.0.1", urlsplit(url).port, timeout=100)
    try:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()
    finally:
        connection.close()


def words(markup):
    return html.unescape(re.sub("(<[^>]*>)+", " ", markup.rpartition("</style>")[2]))
