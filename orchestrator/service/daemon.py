"""`serve`: every channel of a rig, and all that runs beside them."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from orchestrator.control.clock import RealClock
from orchestrator.control.context import RunContext
from orchestrator.control.periodic import ThrottledLog, every
from orchestrator.control.view import View
from orchestrator.errors import Failure
from orchestrator.monitoring.alerts import Alerts
from orchestrator.monitoring.dashboard.server import serve_dashboard
from orchestrator.monitoring.mqtt import Publisher
from orchestrator.results.health.step_analysis import analyse_pending
from orchestrator.rig.file import RigFile, load_rig
from orchestrator.rig.lock import exclusive
from orchestrator.rig.rig import Rig
from orchestrator.service import systemd
from orchestrator.service.calendar import Calendar
from orchestrator.service.channel import Channel
from orchestrator.service.config import Config
from orchestrator.service.queues import Queues
from orchestrator.store import runs
from orchestrator.store.database import open_database
from orchestrator.store.writer import Writer

log = logging.getLogger(__name__)

TICK_S = 0.25
ANNOUNCE_S = 20.0
LEAVE_S = 30.0


def serve(config: Config, stop: threading.Event) -> None:
    """Returns once `stop` is set and everything is off. Raises Failure if that cannot be shown."""
    rig_file = load_rig(config.path(config.settings.rig))
    with exclusive(rig_file), closing(Rig(rig_file)) as rig, ExitStack() as stack:
        try:
            with ThreadPoolExecutor(len(rig_file.channels)) as pool:  # before the database, which may be slow
                for channel in rig_file.channels:
                    pool.submit(rig.bench(channel.name).safe, keep_firmware=True)
            engine = open_database(config.db, create=True)
            stack.callback(engine.dispose)
            Daemon(config, rig_file, rig, engine, stop).run()
        finally:
            for line in (live := rig.safe()):
                log.critical("%s", line)
    if live:
        raise Failure("DANGER, not everything is known to be off")
    log.info("stopped; every source and heater is off, and was read back")


class Daemon:
    def __init__(
        self, config: Config, rig_file: RigFile, rig: Rig, engine: Engine, stop: threading.Event
    ) -> None:
        self._config, self._rig_file, self._engine, self._stop = config, rig_file, engine, stop
        self._station = rig_file.station
        self._writer = Writer(engine)
        self._channels: dict[str, Channel] = {}
        for name in (each.name for each in rig_file.channels):
            mates = rig.chamber_mates(name)
            context = RunContext(
                rig.bench(name),
                RealClock(rig_file.speed),
                self._writer,
                rig_file,
                resume_within_s=config.settings.resume_within,
                chamber_fault=partial(self._fault_of, mates) if mates else None,
            )
            self._channels[name] = Channel(self._station, name, context, stop)
        self._calendar = Calendar(config, self._station, self.views, engine)
        self._queues = Queues(engine, self._station, self._channels, rig.problems, self._calendar.is_due)
        self._analysed: dict[int, tuple[str, int]] = {}  # how far each run had got when last looked at

    def views(self) -> list[View]:
        return [each.view for each in self._channels.values()]

    def stalled(self) -> list[str]:
        return [name for name, each in self._channels.items() if each.stalled]

    def database_failure(self) -> str:
        return self._writer.failing

    def run(self) -> None:
        with ExitStack() as beside:
            beside.callback(self._writer.close, 0.0)
            self._start_telling(beside)
            beside.enter_context(self._calendar)
            beside.callback(self._leave)
            # A database that takes no writes must not keep the interlocks from being watched.
            for first in (self._announce, self._queues.dispatch):
                try:
                    first()  # before the threads, or an idle channel would stop a cycler's own program
                except SQLAlchemyError:
                    log.warning("the database is failing already at the start")
            for channel in self._channels.values():
                channel.thread.start()
            beside.enter_context(every(TICK_S, "queues and commands", self._queues.dispatch))
            beside.enter_context(every(ANNOUNCE_S, "announcing channels", self._announce))
            beside.enter_context(every(1.0, "analysis", self._analyse))
            beside.callback(self._stop.set)  # whatever ends this, the channels hear of it first
            log.info("serving station %s, channels %s", self._station, ", ".join(self._channels))
            self._keep_watch()

    def _keep_watch(self) -> None:
        systemd.notify("READY=1")
        complaint = ThrottledLog("polling")
        while not self._stop.is_set():
            if stalled := self.stalled():
                complaint.failed(f"it has stalled on channel {', '.join(stalled)}")
            else:
                complaint.worked()
                systemd.notify("WATCHDOG=1")
            time.sleep(TICK_S)
        systemd.notify("STOPPING=1")

    def _start_telling(self, beside: ExitStack) -> None:
        config, station, engine = self._config, self._station, self._engine
        if broker := config.broker():
            beside.enter_context(Publisher(broker, station, self.views, engine))
        if urls := config.alert_urls():
            alerts = Alerts(urls, station, engine, self.views, self.stalled, self.database_failure)
            beside.enter_context(every(1.0, "alerts", alerts.send_due, and_at_end=True))
        if page := config.settings.dashboard:
            sources = self.views, self.stalled, self.database_failure, engine
            try:
                url = beside.enter_context(
                    serve_dashboard(page.host, page.port, *sources, self._rig_file.poll_every_s)
                )
                log.info("the live page is at %s", url)
            except Failure as error:
                log.warning("%s. The runs go on without it", error)

    def _leave(self) -> None:
        self._stop.set()
        deadline = time.monotonic() + LEAVE_S
        for channel in self._channels.values():
            if channel.thread.is_alive():
                channel.thread.join(max(deadline - time.monotonic(), 0.0))
        if not self._writer.close():
            raise Failure(f"the last records are not stored: {self._writer.failing}")
        with self._engine.begin() as connection:
            runs.announce(connection, self._station, list(self._channels), seen=0.0)

    def _fault_of(self, mates: list[str]) -> str:
        return next(filter(None, (self._channels[name].fault_in_chamber() for name in mates)), "")

    def _announce(self) -> None:
        with self._engine.begin() as connection:
            runs.announce(connection, self._station, list(self._channels), time.time())

    def _analyse(self) -> None:
        """Look at each run once a step of it has ended and is stored."""
        with self._engine.connect() as connection:
            reached = runs.reached(connection, self._station)
        for run, place in reached.items():
            if self._analysed.get(run) != place and not self._stop.is_set():
                try:
                    analyse_pending(self._engine, run)
                except SQLAlchemyError:
                    raise
                except Exception as error:  # it would only fail again, and hold up the other runs
                    log.warning("run %d could not be analysed: %s", run, error)
                self._analysed[run] = place
