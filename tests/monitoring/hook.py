"""A web hook on loopback, for apprise to post to."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

from tests.support import eventually

TOKEN = "hunter2token"


class Hook(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"json://127.0.0.1:{self.server_port}/{TOKEN}"
        self.received, self.status, self.refused, self.beats = [], 200, 0, 0
        self.refuses = lambda alert: False
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def message(self, title):
        """Waits for the alert with this title."""
        return eventually(lambda: [each["message"] for each in self.received if each["title"] == title])[0]

    @property
    def titles(self):
        return [each["title"] for each in self.received]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        alert, status = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.server.status
        status = 413 if self.server.refuses(alert) else status
        if status == 200:
            self.server.received.append(alert)
        else:
            self.server.refused += 1
        self.send_response(status)
        self.end_headers()

    def do_GET(self):
        self.server.beats += 1
        self.send_response(self.server.status)
        self.end_headers()

    def log_message(self, *_):
        pass
