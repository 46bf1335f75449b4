"""The real loop, drivers and emulators, one poll at a time. The loop takes its clock for real time."""

import queue
import threading
import time

from orchestrator.control.commands import CommandQueue
from orchestrator.control.context import RunContext
from orchestrator.control.loop import ControlLoop
from orchestrator.rig.file import parse_rig
from orchestrator.rig.rig import Rig
from orchestrator.store import campaigns, runs
from orchestrator.store.writer import Writer
from orchestrator.twin.emulators.lab import DEFAULT_RIG, Lab
from tests.support import compiled, rows

ENDS = ("finished", "aborted")


class Stand:
    """It is the loop's clock, too."""

    speed = 1.0

    def __init__(self, engine, text, poll_s=1, serial=False, timeout_s=5, station="sim", like=DEFAULT_RIG):
        self.engine, self.program = engine, compiled(text)
        like = like.replace("poll_every: 1 s", f"poll_every: {poll_s} s")
        like = like.replace("unit: 1}", f"unit: 1, timeout: {timeout_s} s}}")
        like = like.replace('::INSTR"', f'::INSTR"\n    timeout: {timeout_s} s')
        self.ever_live = []  # each set of sources that the battery has really seen
        self.lab = Lab(
            self.program.battery,
            parse_rig(like, "rig.yaml"),
            serial=serial,
            on_change=lambda _, live: self.ever_live.append(live),
        )
        self.cell, self.station = self.lab.cells["a"], station
        self.boot, self.wall_s = "first", time.time()
        self.storing = True  # each poll waits for the database
        with engine.begin() as connection:
            self.id = campaigns.create_run(connection, self.program, station, "a", "test", "running").id

    def now(self):
        return self.lab.world.now_s

    def utc(self):
        return self.wall_s + self.now()

    def sleep_until(self, moment, stop):
        if stop is self._stop and not stop.is_set():
            self._asleep.put(moment)
            self._wake.get()
        else:
            self.lab.advance(moment - self.now())

    def start(self, until=ENDS, **options):
        """A new process: nothing is kept but the database and the lab. Returns after its first poll."""
        rig_file = parse_rig(self.lab.rig_text(), "rig.yaml")
        self.rig, self.writer = Rig(rig_file, self.now), Writer(self.engine)
        context = RunContext(self.rig.bench("a"), self, self.writer, rig_file, **options)
        self.loop = ControlLoop(self.run, self.program, context)
        self.state, self.inbox = (
            self.loop.machine.state,
            CommandQueue(self.engine, self.station, self.rig.problems),
        )
        self._stop, self._asleep, self._wake = threading.Event(), queue.Queue(), queue.Queue()
        self.inbox.deliver({self.id: self.loop})
        threading.Thread(target=self._drive, args=[until, self._asleep], daemon=True).start()
        return self._await()

    def poll(self, times=1, before=lambda: None):
        for _ in range(times):
            assert self.due is not None, f"the loop has ended: {self.state}"
            self.lab.advance(self.due - self.now())
            before()
            self._wake.put(None)
            self._await()
        return self

    def until(self, condition, most=2000):
        """Returns how many polls it took."""
        for polls in range(most):
            if condition():
                return polls
            self.poll()
        raise AssertionError(f"it never happened: {self.state}")

    def switch_on(self):
        self.until(lambda: self.lab.live() - {"heater"})
        return self

    def finish(self):
        self.until(lambda: self.due is None)
        assert (self.state.status, self.lab.live()) == ("finished", set())

    def stop(self):
        """As SIGTERM does."""
        self._stop.set()
        self._wake.put(None)
        self._await()
        self.kill()

    def kill(self):
        """As SIGKILL does: the loop is never woken again."""
        self.writer.close(0)
        self.rig.close()

    def command(self, verb, **arguments):
        """Returns the answer."""
        command = self.leave_command(verb, **arguments)
        self.inbox.deliver({self.id: self.loop})
        self.poll().until(lambda: not self.loop.commands)
        return runs.reply(self.engine, command)

    def leave_command(self, verb, **arguments):
        with self.engine.begin() as connection:
            return runs.send(connection, self.id, "test", verb, **arguments)

    @property
    def run(self):
        with self.engine.connect() as connection:
            return runs.find_run(connection, str(self.id))

    def table(self, name, order):
        return rows(self.engine, f"SELECT * FROM {name} WHERE run = :run ORDER BY {order}", run=self.id)

    def steps(self):
        return self.table("steps", "step")

    def samples(self):
        return self.table("samples", "number")

    def events(self, kind):
        return [each for each in self.table("events", "id") if each.kind == kind]

    def close(self):
        self.kill()
        self.lab.close()

    def _drive(self, until, asleep):
        try:
            self.loop.drive(self._stop, until)
        finally:
            asleep.put(None)

    def _await(self):
        self.due = self._asleep.get(timeout=100)
        assert self.state.cause != "internal", self.state.detail
        assert not self.storing or self.writer.flush(self.id, 60), self.writer.failing
        return self
