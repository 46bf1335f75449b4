"""From a limit being passed until the emulator sees everything off, in real time.

The emergency stop is pressed just after a poll, which is the worst moment.
"""

import logging
import socket
import sqlite3
import threading
import time
from unittest.mock import patch

from orchestrator.control.clock import RealClock
from orchestrator.monitoring.mqtt import Broker
from orchestrator.rig.file import parse_rig
from orchestrator.service.foreground import Job
from orchestrator.store.database import open_database
from orchestrator.twin.emulators.lab import Lab
from tests.benchmarks.measuring import Row
from tests.support import campaign, compiled

TRIALS = 5
PROGRAM = campaign("chamber: 60 degC", "discharge: 1C", sample_every="1 s")


def trial(db, broker):
    program, times, polls_on = compiled(PROGRAM), {}, 0
    engine, locker = open_database(db, create=True), sqlite3.connect(db, check_same_thread=False)
    sleep_until = RealClock.sleep_until

    def changed(_, live):
        if "pressed" in times and not live and "off" not in times:
            times["off"] = time.perf_counter()
            threading.Thread(target=locker.rollback).start()

    def between_polls(clock, moment, stop):
        nonlocal polls_on
        polls_on += len(lab.live()) == 2
        if polls_on == 1 and broker:
            locker.execute("BEGIN EXCLUSIVE")
        if polls_on == 3 and "pressed" not in times:
            lab.inject("estop")
            times["pressed"] = time.perf_counter()
        sleep_until(clock, moment, stop)

    with (
        Lab(program.battery, on_change=changed) as lab,
        patch.object(RealClock, "sleep_until", between_polls),
    ):
        rig_file = parse_rig(lab.rig_text(), "rig")
        view = Job(program, engine, broker=broker).on_hardware(rig_file, rig_file.channels[0].name)
    assert view["cause"] == "estop"
    return times["off"] - times["pressed"] - rig_file.poll_every_s


def measure(scratch):
    logging.getLogger("orchestrator").setLevel(logging.ERROR)  # the trips are meant
    with socket.create_server(("127.0.0.1", 0)) as mute:  # accepts, and never answers
        cases = {"": None, ", database locked and broker mute": Broker(*mute.getsockname())}
        for index, (case, broker) in enumerate(cases.items()):
            late_s = max(trial(scratch / f"cutoff-{index}-{each}.db", broker) for each in range(TRIALS))
            figures = f"{1e3 + late_s * 1e3:.0f} ms", "the poll period, 1000 ms", f"{late_s * 1e3:+.0f} ms"
            yield Row(f"limit to outputs off{case}", *figures, "+100 ms", late_s <= 0.1)
