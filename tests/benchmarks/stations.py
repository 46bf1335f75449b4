"""Four stations on one PostgreSQL server and one broker, through a restart of each server.

Each station has 64 channels, or as many as BENCH_CHANNELS says.
"""

import json
import os
import signal
import subprocess
import time
from contextlib import ExitStack

from orchestrator.store import campaigns, runs
from orchestrator.store.check import find_problems
from orchestrator.store.database import open_database
from tests.benchmarks.driver import cyclers
from tests.benchmarks.measuring import Row
from tests.monitoring.test_mqtt import Mosquitto
from tests.store.postgres import Postgres
from tests.support import campaign, compiled, eventually, rows, started

STATIONS, CHANNELS = 4, int(os.environ.get("BENCH_CHANNELS", "64"))
SAMPLE_S, OUTAGE_S = 2, 20
LIVE = "SELECT count(DISTINCT run) FROM steps WHERE duration_s > 5"
LONGEST_SPACING = """
    SELECT max(spacing) FROM (
        SELECT elapsed_s - lag(elapsed_s) OVER (PARTITION BY run ORDER BY number) AS spacing
        FROM samples WHERE time > :since
    ) AS spacings"""


def measure(scratch):
    with ExitStack() as stack:
        server, broker = stack.enter_context(Postgres(durable=True)), stack.enter_context(Mosquitto(scratch))
        engine = open_database(url := server.new_database(), create=True)
        stack.callback(engine.dispose)
        daemons = [start(stack, scratch / f"lab{n}", engine, url, broker) for n in range(STATIONS)]
        eventually(lambda: rows(engine, LIVE)[0][0] == STATIONS * CHANNELS, 600)

        since = time.time()
        time.sleep(2 * SAMPLE_S)
        server.stop()
        time.sleep(OUTAGE_S)
        server.start()
        broker.stop()
        with engine.begin() as connection:  # so that every run has an event while the broker is away
            for run in runs.unfinished(connection):
                runs.send(connection, run.id, "benchmark", "note", text="the broker is away")
        time.sleep(OUTAGE_S)
        broker.start()
        eventually(lambda: not rows(engine, "SELECT 1 FROM events WHERE NOT published"), 600)
        stored = {each.uid for each in rows(engine, "SELECT uid FROM events")}
        for daemon in daemons:
            daemon.send_signal(signal.SIGTERM)
        assert [daemon.wait() for daemon in daemons] == [0] * STATIONS

        heard = {json.loads(body)["id"] for topic, _, body in broker.heard if topic.endswith("/event")}
        [(samples,)] = rows(engine, "SELECT count(*) FROM samples WHERE time > :since", since=since)
        [(spacing_s,)] = rows(engine, LONGEST_SPACING, since=since)
        breaks = len(rows(engine, "SELECT 1 FROM events WHERE kind IN ('gap', 'trip', 'waiting')"))
        whole = not find_problems(engine) and not breaks and spacing_s < 2 * SAMPLE_S
    lab = f"{STATIONS} stations of {CHANNELS} channels"
    beside = f"{samples:,} samples, at most {spacing_s:.1f} s apart for {SAMPLE_S} s asked"
    yield Row(f"{lab}: breaks in a {OUTAGE_S} s database outage", str(breaks), beside, "", "0", whole)
    lost = len(stored - heard)
    yield Row(f"{lab}: events lost in a broker outage", str(lost), f"of {len(stored):,}", "", "0", not lost)


def start(stack, folder, engine, url, broker):
    folder.mkdir()
    rig = stack.enter_context(cyclers(folder, CHANNELS))
    rig.write_text(rig.read_text().replace("station: bench", f"station: {folder.name}"))
    program = compiled(campaign("float_charge: 10 h", sample_every=f"{SAMPLE_S} s"))
    with engine.begin() as connection:
        for number in range(CHANNELS):
            campaigns.create_run(connection, program, folder.name, f"n{number}", "benchmark")
    config = folder / "daemon.yaml"
    config.write_text(f"rig: {rig}\ndb: '{url}'\nmqtt: {{url: '{broker.url}'}}\ndashboard: off\n")
    return stack.enter_context(started("serve", "--config", config, stderr=subprocess.DEVNULL))
