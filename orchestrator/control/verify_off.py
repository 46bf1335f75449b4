"""Switching off, and the proof of it. A relay reads back its coil, so only the current shows a welded one."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from orchestrator.control.clock import Clock
from orchestrator.control.stop_signals import stop_on_signals
from orchestrator.engine.interlocks import SETTLE_S
from orchestrator.errors import Failure
from orchestrator.rig.file import RigFile
from orchestrator.rig.lock import exclusive
from orchestrator.rig.protocols import Bench
from orchestrator.rig.rig import Rig

LOOKS = 6


def flowing(amps: float) -> str:
    return f"{amps:.2f} A still flows through the battery: disconnect it by hand"


def still_flowing(bench: Bench, clock: Clock, zero_a: float) -> list[str]:
    """After a switch-off. It returns as soon as the current reads zero, or cannot be read."""
    for look in range(LOOKS + 1):
        clock.sleep_until(clock.now() + bool(look) * SETTLE_S / LOOKS, threading.Event())
        try:
            amps = bench.read().current_a
        except Exception:  # also a fault in a driver, or the trip that it caused would never be stored
            return []
        if not abs(amps) > zero_a:
            return []
    return [flowing(amps)]


def make_safe(rig_file: RigFile) -> None:
    """The first thing a process does, since the last may have died with something on.

    What fails here fails again when the run is taken up, and is reported then.
    """
    with (
        stop_on_signals() as stop,
        exclusive(rig_file),
        closing(Rig(rig_file)) as rig,
        ThreadPoolExecutor(len(rig_file.channels)) as pool,
    ):
        for channel in rig_file.channels:
            pool.submit(rig.bench(channel.name).safe, keep_firmware=True)
    if stop.is_set():
        raise Failure("Stopped before anything was switched on.")
