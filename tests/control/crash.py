"""Kills the real `run` at seeded random moments, and checks what it stored against the emulator's truth.

python -m tests.control.crash --kills 200
"""

import argparse
import csv
import json
import random
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tests.control.dead_pc import DEATHS, IN_FLIGHT_S, WATCHDOG_S, seconds_to_zero
from tests.control.emulated import emulated
from tests.support import campaign, eventually, started

SPEED = 10
SAMPLE_S = 10
POLL_S = 0.5
PATIENCE_S = 200
STARTING_S = 2.0  # real seconds, as is the next
WORKING_S = 3.0
STEPS = [  # kind, settings, seconds
    ("discharge", "current: 65 A, for: 40 s", 40),
    ("rest", "for: 5 s", 5),
    ("bulk_charge", "for: 60 s", 60),
    ("prbs", "mode: discharge, amplitude: 1 A, bits: 3, periods: 3, clocks: [4 Hz]", None),
    ("discharge", "current: 10 A, for: 20 s", 20),
]
CAMPAIGN = campaign(
    "discharge: {current: 65 A, for: 40 s}",
    f"repeat: {{times: 1000, steps: [{', '.join(f'{{{kind}: {{{keys}}}}}' for kind, keys, _ in STEPS)}]}}",
    sample_every=f"{SAMPLE_S} s",
)


def crash(folder, kills, seed=0):
    """Asserts what must hold exactly, and returns the figures for `judge`. SIGINT ends the killing early."""
    chance, db, file = random.Random(seed), folder / "crash.db", folder / "crash.yaml"
    file.write_text(CAMPAIGN)
    committed, ages_s = [], []
    with emulated(folder, SPEED, poll_s=POLL_S) as rig:
        command = "run", file, "--rig", rig, "--db", db
        with suppress(KeyboardInterrupt):
            for wait in islice(cycle([_working, _starting, _working, _at_a_gate]), kills):
                with started(*command, stderr=subprocess.DEVNULL) as process:
                    began = time.time()
                    wait(db, chance)
                    seen = _samples(db)
                    assert process.poll() is None, _read(db, "SELECT kind, detail FROM events")[-5:]
                    process.kill()
                    killed = time.time()
                committed.append((len(seen), hash(repr(seen))))
                if (last := max([each["time"] for each in _samples(db)], default=0)) > began:
                    ages_s.append((killed - last) * SPEED)
                print(f"kill {len(committed)} in step {_step(db)}", file=sys.stderr)
        with started(*command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            goal = max(_step(db) + 2, len(STEPS) + 2)
            eventually(lambda: _step(db) >= goal, PATIENCE_S)
            process.terminate()
            process.wait()

    final = _samples(db)
    assert all(hash(repr(final[:count])) == seen for count, seen in committed), "a committed sample is lost"
    assert [each["number"] for each in final] == list(range(1, len(final) + 1))
    assert np.diff([each["elapsed_s"] for each in final]).min() >= 0
    assert _read(db, "PRAGMA integrity_check")[0]["integrity_check"] == "ok"
    figures = {"kills": len(committed), "kills_while_sampling": len(ages_s), "samples": len(final)}
    figures["oldest_last_sample_in_periods"] = max(ages_s) / SAMPLE_S
    figures["kills_with_a_sample_overdue"] = sum(age > SAMPLE_S + POLL_S for age in ages_s)
    return figures | _check_steps(db) | _charge(db, folder / "truth.csv")


def silences(times, seed=0):
    """The longest that current flowed on a rig with a permit relay, after each way of dying."""
    chance, longest_s = random.Random(seed), {}
    for death in DEATHS * times:
        with TemporaryDirectory() as folder:
            seconds = seconds_to_zero(Path(folder), death, chance.uniform(0, 2))
        longest_s[death] = max(seconds, longest_s.get(death, 0))
    return longest_s


def judge(figures):
    # One sample may be on its way to the disk as the process dies. Two missing would be a backlog.
    assert figures["oldest_last_sample_in_periods"] < 2, figures
    assert max(abs(figures["charge_ah_error"]), abs(figures["discharge_ah_error"])) <= 0.005, figures
    assert figures["worst_gap_excess_ah"] <= 0.002, figures  # 10 ms of the harness's time, at 65 A


def _starting(db, chance):
    time.sleep(chance.uniform(0, STARTING_S))


def _working(db, chance, longest_s=WORKING_S):
    commits = _commits(db)
    eventually(lambda: _commits(db) > commits, PATIENCE_S)
    time.sleep(chance.uniform(0, longest_s))


def _at_a_gate(db, chance):
    """Within three polls of a step's end, where a step could most easily be lost or repeated."""
    _working(db, chance, 0)
    step = _step(db)
    eventually(lambda: _step(db) > step, PATIENCE_S)
    time.sleep(chance.uniform(0, 3 * POLL_S / SPEED))


def _check_steps(db):
    *ended, _ = _read(db, "SELECT * FROM steps ORDER BY step")
    captured = [each["step"] for each in _read(db, "SELECT step FROM captures")]
    for number, step in enumerate(ended, 1):
        kind, _, seconds = STEPS[max(number - 2, 0) % len(STEPS)]
        assert (step["step"], step["kind"]) == (number, kind)
        assert step["ended_by"] == ("time" if seconds else "sequence"), step
        assert captured.count(number) == (kind == "prbs")
        assert not seconds or seconds - 1e-6 <= step["duration_s"] < seconds + 12, step  # longer is a gap
    return {"steps": len(ended)}


def _charge(db, truth_file):
    with truth_file.open() as file:
        truth = list(csv.DictReader(file))
    unix_s = [float(row["unix_s"]) for row in truth]
    gaps = _read(db, "SELECT time, data FROM events WHERE kind = 'gap'")
    gaps = [{"from": each["time"], **json.loads(each["data"])} for each in gaps]
    began = _read(db, "SELECT time FROM events ORDER BY id")[0]["time"]  # until then the cycler floats
    figures, inside = {"gaps": len(gaps)}, np.zeros(len(gaps))
    for name in ("charge_ah", "discharge_ah"):
        true_ah = [float(row[name]) for row in truth]
        edges = [(each["from"], each["from"] + each["seconds"] / SPEED) for each in gaps]
        moved = np.diff(np.interp(edges, unix_s, true_ah)).ravel()
        outside = true_ah[-1] - np.interp(began, unix_s, true_ah) - moved.sum()
        stored = _read(db, f"SELECT sum({name}) AS ah FROM steps")[0]["ah"]
        figures |= {f"true_{name}": outside, f"{name}_error": stored / outside - 1}
        inside += moved
    unseen = np.array([each["unseen_ah"] for each in gaps])
    figures |= {"moved_in_gaps_ah": inside.sum(), "unseen_ah": unseen.sum()}
    figures["worst_gap_excess_ah"] = (inside - unseen).max()
    assert np.isclose(_read(db, "SELECT sum(unseen_ah) AS ah FROM steps")[0]["ah"], unseen.sum())
    return figures


def _read(db, query):
    """Read-only, so that it is `run` that recovers the file after a kill."""
    try:
        with closing(sqlite3.connect(f"{db.as_uri()}?mode=ro", uri=True)) as connection:
            connection.row_factory = sqlite3.Row
            return [dict(row) for row in connection.execute(query)]
    except sqlite3.OperationalError as error:
        if "no such table" in str(error) or not db.exists():
            return []
        raise


def _samples(db):
    return _read(db, "SELECT * FROM samples ORDER BY number")


def _commits(db):
    return sum(each["commits"] for each in _read(db, "SELECT commits FROM runs"))


def _step(db):
    return max([each["step"] for each in _read(db, "SELECT step FROM steps")], default=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--silences", type=int, default=3, help="of each kind, with a permit relay")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="an empty folder for the database and the truth")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        found = crash((options.keep or Path(scratch)).resolve(), options.kills, options.seed)
    longest_s = silences(options.silences, options.seed)
    print(json.dumps(found | {"seconds_to_zero_current": longest_s}, indent=2))
    judge(found)
    assert max(longest_s.values(), default=0) <= WATCHDOG_S + IN_FLIGHT_S
