"""A real daemon in a thread, on emulators whose time runs fast, operated through the real commands."""

import io
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest.mock import patch

from orchestrator.cli import main
from orchestrator.control.clock import RealClock
from orchestrator.control.loop import ControlLoop
from orchestrator.rig.file import load_rig
from orchestrator.service import daemon, queues, serve
from orchestrator.service.config import load_config
from orchestrator.store.database import open_database
from orchestrator.twin.emulators.lab import Lab
from tests.support import ROOT, campaign, compiled, eventually, rows

ENDLESS = "discharge: {current: 2 A, for: 24 h}"
BRIEF = "discharge: {current: 2 A, for: 10 s}"


class Said(NamedTuple):
    status: int
    words: str


def give(*arguments):
    """The command line, in this process, which saves a second each time."""
    said, status = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), 0
    argv, logs = (
        patch("sys.argv", ["orchestrator", *map(str, arguments)]),
        patch("orchestrator.cli.service._start_logging"),
    )
    with argv, logs, redirect_stdout(said), redirect_stderr(said):
        try:
            main()
        except SystemExit as ending:
            status = ending.code
    return Said(status, said.buffer.getvalue().decode())


class Station(ExitStack):
    """`history` holds what was really on every battery, after each change."""

    def __init__(self, folder, rig="oracle", speed=40, poll="2 s", settings="", serial=False, db=None):
        super().__init__()
        self.folder, self.config, self.rig = folder, folder / "daemon.yaml", folder / "rig.yaml"
        self.history, self._speed, self._pacing = [{}], speed, threading.Lock()
        like = load_rig(ROOT / "deploy" / "rigs" / f"{rig}.yaml")
        battery = compiled(campaign(BRIEF)).battery
        self.lab = self.enter_context(Lab(battery, like, serial=serial, on_change=self._changed))
        # A busy machine's delays are long in the emulators' time, and must not pass for faults.
        text = self.lab.rig_text(speed).replace("poll_every: 1 s", f"poll_every: {poll}")
        text = text.replace("      unit:", "      timeout: 5 s\n      unit:")
        self.rig.write_text(text + f"reconnect_within: {5 * speed} s\n")
        dashboard = "" if "dashboard" in settings else "dashboard: off\n"
        settings += f"db: '{db}'\n" if db else ""
        self.config.write_text(
            f"rig: rig.yaml\nresume_within: 10 days\ndisk_warning: 0 MB\n{dashboard}{settings}"
        )
        self.engine = open_database(db or folder / "orchestrator.db", create=True)
        self.callback(self.engine.dispose)
        self._threads = self.enter_context(ThreadPoolExecutor(2))
        self._moved_at, done = time.monotonic(), threading.Event()
        self._threads.submit(self._keep_moving, done)
        self.callback(done.set)
        self._stop = threading.Event()
        self.callback(lambda: self._stop.set())

    def start(self, wait=True):
        station = self

        class Paced(RealClock):
            def sleep_until(self, moment, stop):
                super().sleep_until(moment, stop)
                station._catch_up()  # or a starved emulator would look like a dead relay

        class Patient(ControlLoop):
            def __init__(self, *arguments):
                super().__init__(*arguments)
                self.gaps.stall_s *= 20  # or a starved process would switch off, for a gap

        self.enter_context(patch.object(daemon, "RealClock", Paced))
        self.enter_context(patch.object(queues, "ControlLoop", Patient))
        self._stop = threading.Event()
        self._serving = self._threads.submit(serve.serve, load_config(self.config), self._stop)
        eventually(
            lambda: not wait or self._serving.done() or self.rows("SELECT 1 FROM channels WHERE seen > 0")
        )
        assert not self._serving.done(), self._serving.result()
        return self

    def stop(self):
        self._stop.set()
        self._serving.result()

    def restart(self):
        self.stop()
        self.start()

    def give(self, *arguments):
        return give(*arguments, "--config", self.config)

    def must(self, *arguments):
        said = self.give(*arguments)
        assert said.status == 0, said.words
        return said.words

    def write(self, *steps, **head):
        file = self.folder / "campaign.yaml"
        file.write_text(campaign(*steps, **head))
        return file

    def submit(self, *steps, on="a", options=(), **head):
        said = self.must("submit", self.write(*steps, **head), "--channel", on, *options)
        return int(said.split()[1].rstrip(":"))

    def view(self, run):
        return json.loads(self.must("status", run, "--json"))["runs"][0]

    def until(self, run, state):
        def reached():
            found = self.rows(f"SELECT view, status FROM runs WHERE id = {run}")[0]
            view = json.loads(found.view or "{}") | ({} if found.view else {"state": found.status})
            assert view["state"] == state or view["state"] not in ("finished", "aborted"), view
            return view["state"] == state and view

        return eventually(reached)

    def until_live(self, channel="a", *sources):
        """Until just these are on; with none named, until nothing is."""
        eventually(lambda: self.lab.live(channel) == set(sources))

    def goes_on(self, run):
        """Waits for the run to store more of its step."""
        query = f"SELECT coalesce(sum(duration_s), 0) FROM steps WHERE run = {run}"
        before = self.rows(query)[0][0]
        eventually(lambda: self.rows(query)[0][0] > before + 10)

    def lets_pass(self, seconds):
        end = self.lab.world.now_s + seconds
        eventually(lambda: self.lab.world.now_s > end)

    def rows(self, query):
        return rows(self.engine, query)

    def events(self, kind):
        return [
            each.detail for each in self.rows(f"SELECT detail FROM events WHERE kind = '{kind}' ORDER BY id")
        ]

    def _changed(self, channel, live):
        self.history.append(self.history[-1] | {channel: live})

    def _catch_up(self):
        with self._pacing:
            now = time.monotonic()
            self.lab.advance((now - self._moved_at) * self._speed)
            self._moved_at = now

    def _keep_moving(self, done):
        while not done.wait(0.02):
            self._catch_up()
