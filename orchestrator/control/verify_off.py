"""Switching off, and the proof of it. A relay reads back its coil, so only the current shows a welded one."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

from orchestrator.control.clock import Clock, RealClock
from orchestrator.control.stop_signals import stop_on_signals
from orchestrator.engine.interlocks import SETTLE_S
from orchestrator.errors import Failure, reason
from orchestrator.rig.file import RigFile
from orchestrator.rig.instrument import Instrument
from orchestrator.rig.lock import exclusive
from orchestrator.rig.protocols import Bench, PartialReading
from orchestrator.rig.rig import Rig

LOOKS = 6  # at the current, while it may still be falling


def flowing(amps: float) -> str:
    return f"{amps:.2f} A still flows through the battery: disconnect it by hand"


def still_flowing(bench: Bench, clock: Clock, zero_a: float) -> list[str]:
    """After one channel is switched off: a sentence if its current is not zero, or cannot be read."""

    def read_current() -> float:
        try:
            return bench.read().current_a
        except PartialReading as error:
            if math.isnan(error.reading.current_a):
                raise
            return error.reading.current_a

    return _wait_for_zero(read_current, clock, zero_a, bench.capabilities.settle_s)


def current_problems(rig: Rig) -> list[str]:
    """After `rig.safe()`: a sentence for each ammeter that does not read zero, or cannot be read."""

    def problems(ammeter: Instrument) -> list[str]:
        device = ammeter.device
        channels = [each.name for each in rig.file.channels if ammeter.name in each.devices]
        read_current = partial(_current_while_off, ammeter)
        found = _wait_for_zero(read_current, clock, 2 * device.current_noise_a, device.settle_s)
        return [f"channel {' or '.join(channels)}: {each} (ammeter: {ammeter.name})" for each in found]

    clock = RealClock(rig.file.speed)
    used = {name for channel in rig.file.channels for name in channel.devices}
    ammeters = [each for name, each in rig.instruments.items() if name in used and each.has_ammeter]
    with ThreadPoolExecutor(len(ammeters) or 1) as pool:
        return [sentence for found in pool.map(problems, ammeters) for sentence in found]


def make_safe(rig_file: RigFile) -> None:
    """The first thing a process does, since the last may have died with something on.

    What fails here fails again when the run resumes, and is reported then.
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


def _current_while_off(ammeter: Instrument) -> float:
    if "current_a" in ammeter.device.measures:
        amps = ammeter.read().current_a
    else:  # polls do not ask it for its current while it is off
        amps = next((value for name, _, value in ammeter.device.probe() if name == "current_a"), 0.0)
    return math.nan if amps is None else amps


def _wait_for_zero(
    read_current: Callable[[], float], clock: Clock, zero_a: float, settle_s: float
) -> list[str]:
    """It returns as soon as the current reads zero."""
    for look in range(LOOKS + 1):
        if look:
            clock.sleep_until(clock.now() + max(SETTLE_S, settle_s) / LOOKS, threading.Event())
        try:
            amps = read_current()
        except Exception as error:  # also a fault in a driver, or the trip that it caused would not be stored
            return [_not_checked(reason(error))]
        if abs(amps) <= zero_a:
            return []
    return [_not_checked("the ammeter gives no valid reading") if math.isnan(amps) else flowing(amps)]


def _not_checked(why: str) -> str:
    return f"the current was not checked ({why}): make sure by hand that none flows"
