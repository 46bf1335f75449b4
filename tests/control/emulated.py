"""The real `emulate`, in a process of its own. It has no flaws, so its readings are the truth."""

import subprocess
from contextlib import contextmanager

from tests.support import eventually, started


@contextmanager
def emulated(folder, speed, *options, poll_s=1):
    """Yields the rig file. What the battery really sees is in truth.csv beside it."""
    rig = folder / "rig.yaml"
    arguments = "--write-rig", rig, "--speed", speed, "--truth", folder / "truth.csv", *options
    with started("emulate", "--ideal", *arguments, stdout=subprocess.DEVNULL) as process:
        eventually(rig.exists)
        rig.write_text(rig.read_text().replace("poll_every: 1 s", f"poll_every: {poll_s} s"))
        yield rig
        process.terminate()
        assert process.wait() == 0


def live(rig):
    """What is really on, by the last whole line of the truth."""
    *_, last, _ = rig.with_name("truth.csv").read_text().split("\n")
    return set(filter(None, last.rpartition(",")[2].split("+")))
