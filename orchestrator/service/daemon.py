"""The running daemon: every channel of a rig, and all that runs beside them."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from orchestrator.control.clock import RealClock
from orchestrator.control.context import RunContext
from orchestrator.control.periodic import ThrottledLog, every
from orchestrator.control.view import View
from orchestrator.errors import Failure
from orchestrator.monitoring.alert_targets import Target
from orchestrator.monitoring.alerts import Alerts
from orchestrator.monitoring.dashboard.server import serve_dashboard
from orchestrator.monitoring.heartbeat import send_heartbeat
from orchestrator.monitoring.mqtt import Publisher
from orchestrator.results.health.step_analysis import analyse_pending
from orchestrator.rig.rig import Rig
from orchestrator.service import systemd
from orchestrator.service.backups import BackupFolder
from orchestrator.service.calendar import Calendar
from orchestrator.service.channel import OVER, Channel
from orchestrator.service.config import Config
from orchestrator.service.lost_database import remember_unfinished_runs
from orchestrator.service.queues import Queues
from orchestrator.store import runs, stations
from orchestrator.store.events import EventRow, StationEvents
from orchestrator.store.writer import Writer

log = logging.getLogger(__name__)

TICK_S = 0.25
ANNOUNCE_S = 20.0
LEAVE_S = 30.0


class Daemon:
    def __init__(
        self,
        config: Config,
        rig: Rig,
        engine: Engine,
        backups: BackupFolder | None,
        stop: threading.Event,
    ) -> None:
        rig_file = rig.file
        self._config, self._rig_file, self._engine, self._stop = config, rig_file, engine, stop
        self._station, self._backups = rig_file.station, backups
        self._writer, self._events = Writer(engine), StationEvents(engine, self._station)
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
            self._channels[name] = Channel(self._station, name, context, self._events, stop)
        self._calendar = Calendar(config.settings, engine, backups, self.views, self._events)
        self._queues = Queues(engine, self._station, self._channels, rig.problems, self._events)
        self._alerts: Alerts | None = None
        self._file_id = _file_id(engine)
        self._announced: tuple[dict[str, str], float] = {}, -math.inf  # which warnings, and when
        self._analysed: dict[int, tuple[str, int]] = {}  # how far each run had got when last looked at

    def views(self) -> list[View]:
        return [each.view for each in self._channels.values()]

    def stalled(self) -> list[str]:
        return [name for name, each in self._channels.items() if each.stalled]

    def database_failure(self) -> str:
        if _file_id(self._engine) != self._file_id:  # SQLite would go on writing to the deleted file
            return "its file was deleted or replaced while the daemon was running"
        return self._writer.failing

    def alert_failure(self) -> str:
        return self._alerts.failure() if self._alerts else ""

    def run(self, on_ready: Callable[[], None]) -> None:
        """Returns once `stop` is set and the channels have switched off."""
        with ExitStack() as beside:
            beside.callback(self._writer.close, 0.0)
            self._start_monitoring(beside)
            beside.enter_context(every(TICK_S, "storing events", self._events.store, and_at_end=True))
            beside.callback(self._leave)
            self._prepare()
            beside.enter_context(self._calendar.running())
            for channel in self._channels.values():
                channel.thread.start()
            beside.enter_context(every(TICK_S, "queues and commands", self._queues.dispatch))
            beside.enter_context(every(1.0, "announcing channels", self._announce_if_due))
            beside.enter_context(every(1.0, "noting unfinished runs", self._note_runs, and_at_end=True))
            beside.enter_context(every(1.0, "analysis", self._analyse))
            beside.callback(self._stop.set)  # whatever ends this, the channels hear of it first
            log.info("serving station %s, channels %s", self._station, ", ".join(self._channels))
            on_ready()
            self._feed_systemd_watchdog()

    def _prepare(self) -> None:
        """Runs get their channels before the threads start, or an idle poll would stop a cycler's program."""
        first = self._announce_if_due, self._queues.restore_idle_limits, self._queues.dispatch
        for job in (*first, self._compare_with_backups):
            try:
                job()
            except SQLAlchemyError:  # which must not keep the batteries from being watched
                log.warning("the database is failing already at the start")

    def _compare_with_backups(self) -> None:
        with suppress(Failure):  # a backup that cannot be read is reported by the next backup
            if self._backups and (other := self._backups.newest_of_another_database(self._engine)):
                detail = (
                    f"the database is not the one that {other} was made from. If that is a mistake, "
                    "stop the daemon and give `orchestrator db restore`. The old backups are kept"
                )
                self._events.add("new_database", detail)
                log.warning("%s", detail)

    def _feed_systemd_watchdog(self) -> None:
        systemd.notify("READY=1")
        polling = ThrottledLog("polling")
        while not self._stop.is_set():
            if stalled := self.stalled():
                polling.failed(f"it has stalled on channel {', '.join(stalled)}")
            else:
                polling.worked()
                systemd.notify("WATCHDOG=1")
            time.sleep(TICK_S)
        systemd.notify("STOPPING=1")

    def _start_monitoring(self, beside: ExitStack) -> None:
        config, station, engine = self._config, self._station, self._engine
        sources = self.views, self.stalled, self.database_failure
        if broker := config.broker():
            beside.enter_context(Publisher(broker, station, self.views, engine))
        if targets := [Target(url, number) for number, url in enumerate(config.alert_urls(), 1)]:
            self._alerts = Alerts(targets, station, engine, *sources, self._unstored_events)
            beside.enter_context(self._alerts.running())
        if heartbeat := config.settings.heartbeat:
            beside.enter_context(
                every(heartbeat.every, "heartbeat", partial(self._beat, config.heartbeat_url()))
            )
        if page := config.settings.dashboard:
            poll_s = self._rig_file.poll_every_s
            try:
                serving = serve_dashboard(page.host, page.port, *sources, engine, poll_s, self.alert_failure)
                log.info("the live page is at %s", beside.enter_context(serving))
            except Failure as error:
                log.warning("%s. The runs go on without it", error)

    def _unstored_events(self) -> list[EventRow]:
        return self._writer.unstored_events() + self._events.unstored()

    def _beat(self, url: str) -> None:
        if self.stalled() or self.database_failure() or self.alert_failure():
            raise Failure("it is not sent while the daemon is unhealthy")
        send_heartbeat(url)

    def _leave(self) -> None:
        self._stop.set()
        deadline = time.monotonic() + LEAVE_S
        for channel in self._channels.values():
            if channel.thread.is_alive():
                channel.thread.join(max(deadline - time.monotonic(), 0.0))
        if not self._writer.close():
            raise Failure(f"the last records are not stored: {self._writer.failing}")
        with self._engine.begin() as connection:
            stations.announce(connection, self._station, list(self._channels), seen=0.0)

    def _fault_of(self, mates: list[str]) -> str:
        return next(filter(None, (self._channels[name].fault_in_chamber() for name in mates)), "")

    def _announce_if_due(self) -> None:
        idle = [view for view in self.views() if view["state"] == "idle"]
        warnings = {view["channel"]: warning for view in idle if (warning := _warning(view))}
        if warnings != self._announced[0] or time.monotonic() - self._announced[1] > ANNOUNCE_S:
            with self._engine.begin() as connection:
                stations.announce(connection, self._station, list(self._channels), time.time(), warnings)
            self._announced = warnings, time.monotonic()

    def _note_runs(self) -> None:
        under_way = any(view["state"] not in ("idle", *OVER) for view in self.views())
        remember_unfinished_runs(self._config, under_way)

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


def _warning(view: View) -> str:
    live = view["still_live"] and f"DANGER, this may still be live: {view['still_live']}"
    faults = (f"{cause}: {detail}" for cause, detail in view["faults"].items())
    return "; ".join(filter(None, (live, *faults, view["detail"])))


def _file_id(engine: Engine) -> int | None:
    with suppress(OSError):
        return Path(engine.url.database or "").stat().st_ino if engine.name == "sqlite" else None
    return None
