"""The daemon polling 256 channels each second over Modbus TCP, while it builds the full campaign's report."""

import json
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil

from orchestrator.control.clock import RealClock
from orchestrator.store import campaigns
from orchestrator.store.database import open_database
from tests.benchmarks.driver import cyclers
from tests.benchmarks.measuring import Row, full_rehearsal
from tests.support import campaign, compiled, eventually, rows

CHANNELS, SECONDS = 256, 60
LIVE = "SELECT count(DISTINCT run) FROM steps WHERE run > 1 AND duration_s > 0"


def measure(scratch):
    db = scratch / "channels.db"
    with closing(sqlite3.connect(full_rehearsal(scratch)[0])) as source, closing(sqlite3.connect(db)) as copy:
        source.backup(copy)
    engine, program = open_database(db), compiled(campaign("float_charge: 10 h"))
    with engine.begin() as connection:
        for number in range(CHANNELS):
            campaigns.create_run(connection, program, "bench", f"n{number}", "benchmark")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with cyclers(scratch, CHANNELS) as rig:
        config, log = scratch / "daemon.yaml", scratch / "polls.json"
        config.write_text(f"rig: {rig}\ndb: {db}\ndashboard: {{port: {port}}}\n")
        daemon = psutil.Popen(
            [sys.executable, "-m", __name__, log, "serve", "--config", config], stderr=subprocess.DEVNULL
        )
        try:
            eventually(lambda: rows(engine, LIVE)[0][0] == CHANNELS)
            start, cpu_s = time.time(), sum(daemon.cpu_times()[:2])
            with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/report/1") as report:
                assert len(report.read()) > 100_000
            time.sleep(max(start + SECONDS - time.time(), 0))
            end, cpu_s = time.time(), sum(daemon.cpu_times()[:2]) - cpu_s
            memory_mb = daemon.memory_info().rss / 1e6
        finally:
            daemon.send_signal(signal.SIGTERM)
            daemon.wait()
    late_ms = [late_s * 1e3 for at, late_s in json.loads(log.read_text()) if start < at < end]
    assert len(late_ms) > 0.95 * CHANNELS * (end - start)
    p99, share = np.percentile(late_ms, 99), cpu_s / (end - start)
    worst = f"the worst of {len(late_ms):,} polls, {max(late_ms):.0f} ms"
    yield Row("256 channels: lateness of 99 % of polls", f"{p99:.1f} ms", worst, "", "50 ms", p99 < 50)
    yield Row("256 channels: share of a core", f"{share:.0%}", "", "", "100%", share < 1)
    yield Row("256 channels: memory", f"{memory_mb:.0f} MB", "", "", "400 MB", memory_mb < 400)


def spied_daemon(log):
    """The real command, noting how long after its moment each poll begins."""
    from orchestrator.cli import main

    polls, due, sleep_until = [], {}, RealClock.sleep_until

    def noted(clock, moment, stop):
        sleep_until(clock, moment, stop)
        # The loop puts a poll off when the last one overran, and that counts as late too.
        polls.append((time.time(), clock.now() - min(moment, due.get(id(clock), moment) + 1)))
        due[id(clock)] = moment

    RealClock.sleep_until = noted
    try:
        main()
    finally:
        log.write_text(json.dumps(polls))


if __name__ == "__main__":
    spied_daemon(Path(sys.argv.pop(1)))
