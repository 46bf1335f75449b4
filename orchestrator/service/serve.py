"""How the daemon starts and ends. The rig is made safe first and last, and any failure is alerted."""

import logging
import platform
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

from orchestrator.control.periodic import ThrottledLog
from orchestrator.control.verify_off import current_problems
from orchestrator.errors import Failure, reason
from orchestrator.rig.file import load_rig
from orchestrator.rig.lock import exclusive
from orchestrator.rig.rig import Rig
from orchestrator.service import systemd
from orchestrator.service.backups import BackupFolder
from orchestrator.service.config import Config
from orchestrator.service.daemon import Daemon
from orchestrator.service.failure_alert import forget_failed_starts, send_failure_alert
from orchestrator.service.lost_database import refuse_a_lost_database
from orchestrator.service.station_lock import lock_station
from orchestrator.store.database import open_database

log = logging.getLogger(__name__)

BOOT_WAIT_S = 120.0
BOOT_POLL_S = 1.0


def serve(config: Config, stop: threading.Event) -> None:
    """Returns once `stop` is set and everything is off. Raises Failure if that cannot be shown."""
    station, started = platform.node(), False

    def on_ready() -> None:
        nonlocal started
        started = True
        forget_failed_starts(config)

    try:
        rig_file = load_rig(config.path(config.settings.rig))
        station = rig_file.station
        with exclusive(rig_file), closing(Rig(rig_file)) as rig:
            _serve_and_switch_off(config, rig, stop, on_ready)
    except Exception as error:
        why = str(error) if isinstance(error, Failure) else f"{type(error).__name__}: {reason(error)}"
        send_failure_alert(config, station, started, why)
        raise
    log.info("stopped; every source and heater is off, and was read back")


def _serve_and_switch_off(
    config: Config, rig: Rig, stop: threading.Event, on_ready: Callable[[], None]
) -> None:
    earlier = []
    try:
        _switch_off_at_start(rig)  # before the database, which may be slow
        _wait_for_boot(rig, stop)
        if not stop.is_set():
            _run_daemon(config, rig, stop, on_ready)
    except Exception as error:
        earlier.append(reason(error))
        raise
    finally:
        if live := rig.safe() + current_problems(rig):
            for line in live:
                log.critical("%s", line)
            danger = f"DANGER, not everything is known to be off: {'; '.join(live)}"
            raise Failure("\n".join([*earlier, danger]))


def _run_daemon(config: Config, rig: Rig, stop: threading.Event, on_ready: Callable[[], None]) -> None:
    station, wanted = rig.file.station, config.settings.backup
    backups = BackupFolder(config.path(wanted.folder), station, wanted.keep) if wanted else None
    refuse_a_lost_database(config, backups)
    with ExitStack() as stack:
        engine = open_database(config.db, create=True)
        stack.callback(engine.dispose)
        stack.enter_context(lock_station(engine, station, [each.name for each in rig.file.channels], True))
        Daemon(config, rig, engine, backups, stop).run(on_ready)


def _switch_off_at_start(rig: Rig) -> None:
    """A program that a cycler runs by itself is left on, for its run to follow."""
    with ThreadPoolExecutor(len(rig.file.channels)) as pool:
        for channel in rig.file.channels:
            pool.submit(rig.bench(channel.name).safe, keep_firmware=True)


def _wait_for_boot(rig: Rig, stop: threading.Event) -> None:
    """The length of an outage is measured by the clock, so runs resume only once that has been set."""
    deadline, waiting = time.monotonic() + BOOT_WAIT_S, ThrottledLog("waiting with the rig off")
    while (missing := systemd.missing_after_boot()) and not stop.is_set():
        if time.monotonic() > deadline:
            log.warning("going on after %g s, although %s", BOOT_WAIT_S, missing)
            return
        waiting.failed(missing)
        time.sleep(BOOT_POLL_S)
        _switch_off_at_start(rig)  # a device on the network may only now have become reachable
