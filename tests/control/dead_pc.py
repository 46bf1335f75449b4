"""The crash harness's second part: how long current flows once the PC is silent, on the recommended rig."""

import signal
import sqlite3
import subprocess
import time
from contextlib import closing

from orchestrator.rig.file import load_rig
from orchestrator.twin.emulators.lab import Lab
from tests.support import ROOT, campaign, compiled, eventually, started

DEATHS = ("SIGKILL", "SIGSTOP", "cable")
WATCHDOG_S = 10.0
IN_FLIGHT_S = 0.5  # a request may be on its way as the PC dies
CAMPAIGN = campaign("chamber: 30 degC", "discharge: {current: 2 A, for: 1 h}")
ON = {"load", "heater"}


def seconds_to_zero(folder, death, wait_s=0.0):
    """By the emulator's truth. After a freeze or a pulled cable, the run must also record it and go on."""
    rig, file, db = folder / "rig.yaml", folder / "dead.yaml", folder / "dead.db"
    file.write_text(CAMPAIGN)
    with Lab(compiled(CAMPAIGN).battery, load_rig(ROOT / "deploy/rigs/oracle-permit.yaml")) as lab:
        rig.write_text(lab.rig_text())
        began = time.monotonic()

        def live():
            lab.follow(lambda: time.monotonic() - began)
            return lab.live()

        live()
        with started("run", file, "--rig", rig, "--db", db, stderr=subprocess.DEVNULL) as process:
            eventually(lambda: live() == ON)
            time.sleep(wait_s)  # to a chosen moment between two polls
            died = time.monotonic()
            _silence(death, process, lab)
            eventually(lambda: not live() and lab.cells["a"].current_a == 0, 2 * WATCHDOG_S)
            seconds = time.monotonic() - died
            if death != "SIGKILL":
                _revive(death, process, lab)
                eventually(lambda: live() == ON)
                kinds = _event_kinds(db)
                assert (kinds.count("watchdog_expired"), kinds.count("trip")) == (1, 0), kinds
    return seconds


def _silence(death, process, lab):
    if death != "cable":
        process.send_signal(getattr(signal, death))
        return
    for name in lab.devices:  # the PC's own cable, so it reaches none of them
        lab.unplug(name)


def _revive(death, process, lab):
    if death == "SIGSTOP":
        process.send_signal(signal.SIGCONT)
        return
    for name in lab.devices:
        lab.replug(name)


def _event_kinds(db):
    with closing(sqlite3.connect(db)) as database:
        return [kind for (kind,) in database.execute("SELECT kind FROM events")]
