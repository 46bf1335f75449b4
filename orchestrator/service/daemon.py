"""`serve`: every channel of a rig, and all that runs beside them."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial

from sqlalchemy import Engine

from orchestrator.errors import BadInput, Failure
from orchestrator.results.measurements import analyse_pending
from orchestrator.rig.file import RigFile, load_rig
from orchestrator.rig.lock import exclusive
from orchestrator.rig.rig import Rig
from orchestrator.service import systemd
from orchestrator.service.alerts import Alerts
from orchestrator.service.calendar import Calendar
from orchestrator.service.channel import Channel
from orchestrator.service.chores import every
from orchestrator.service.clock import RealClock
from orchestrator.service.config import Config
from orchestrator.service.loop import Post
from orchestrator.service.mqtt import Broker, Publisher
from orchestrator.service.queues import Queues
from orchestrator.service.signals import stop_on_signals
from orchestrator.service.view import View
from orchestrator.store import runs
from orchestrator.store.database import open_database
from orchestrator.store.journal import Journal

log = logging.getLogger(__name__)

TICK_S = 0.25
ANNOUNCE_S = 20.0
LEAVE_S = 30.0


def serve(config: Config) -> None:
    rig_file = load_rig(config.path(config.settings.rig))
    with stop_on_signals() as stop, exclusive(rig_file), closing(Rig(rig_file)) as rig:
        try:
            with ThreadPoolExecutor(len(rig_file.channels)) as pool:  # before the database, which may be slow
                for channel in rig_file.channels:
                    pool.submit(rig.bench(channel.name).safe, keep_firmware=True)
            Daemon(config, rig_file, rig, open_database(config.db, create=True), stop).run()
        finally:
            if live := rig.safe():
                log.critical("this may still be live: %s", "; ".join(live))


class Daemon:
    def __init__(
        self, config: Config, rig_file: RigFile, rig: Rig, engine: Engine, stop: threading.Event
    ) -> None:
        self._config, self._station, self._engine, self._stop = config, rig_file.station, engine, stop
        self._journal = Journal(engine)
        self._channels: dict[str, Channel] = {}
        for name in (each.name for each in rig_file.channels):
            mates = rig.chamber_mates(name)
            post = Post(
                rig.bench(name),
                RealClock(rig_file.speed),
                self._journal,
                rig_file,
                resume_within_s=config.settings.resume_within,
                mates_fault=partial(self._fault_of, mates) if mates else None,
            )
            self._channels[name] = Channel(rig_file.station, name, post, stop)
        self._calendar = Calendar(config, rig_file.station, self.views, engine)
        self._queues = Queues(engine, rig_file.station, self._channels, rig.problems, self._calendar.is_due)
        self._analysed: dict[int, tuple[str, int]] = {}  # how far each run had got when last looked at

    def views(self) -> list[View]:
        return [each.view for each in self._channels.values()]

    def stalled(self) -> list[str]:
        return [name for name, each in self._channels.items() if each.stalled]

    def run(self) -> None:
        with ExitStack() as beside:
            self._start_telling(beside)
            beside.enter_context(self._calendar)
            self._announce(time.time())
            self._queues.dispatch()  # first, or an idle channel would stop a cycler's own program
            for channel in self._channels.values():
                channel.thread.start()
            beside.callback(self._leave)
            beside.enter_context(every(TICK_S, "queues and commands", self._queues.dispatch))
            beside.enter_context(
                every(ANNOUNCE_S, "announcing channels", lambda: self._announce(time.time()))
            )
            beside.enter_context(every(1.0, "analysis", self._analyse))
            log.info("serving station %s, channels %s", self._station, ", ".join(self._channels))
            systemd.notify("READY=1")
            while not self._stop.is_set():
                if not self.stalled():
                    systemd.notify("WATCHDOG=1")
                time.sleep(TICK_S)
            systemd.notify("STOPPING=1")

    def _start_telling(self, beside: ExitStack) -> None:
        config, settings = self._config, self._config.settings
        if mqtt := settings.mqtt:
            password = config.reveal(mqtt.password, ("mqtt", "password")) if mqtt.password else None
            try:
                broker = Broker.at(mqtt.url, password, config.path(mqtt.ca_file) if mqtt.ca_file else None)
            except BadInput as error:
                raise BadInput(config.document.problem(("mqtt",), str(error))) from None
            beside.enter_context(Publisher(broker, self._station, self.views, self._engine))
        if urls := [config.reveal(each, ("alerts", index)) for index, each in enumerate(settings.alerts)]:
            alerts = Alerts(urls, self._station, self.views, self._engine)
            beside.enter_context(
                every(1.0, "alerts", lambda: alerts.send_due(self._journal.failing, self.stalled()))
            )

    def _leave(self) -> None:
        self._stop.set()
        deadline = time.monotonic() + LEAVE_S
        for channel in self._channels.values():
            channel.thread.join(max(deadline - time.monotonic(), 0.0))
        if not self._journal.close():
            raise Failure(f"the last records are not stored: {self._journal.failing}")
        self._announce(0.0)

    def _fault_of(self, mates: list[str]) -> str:
        return next(filter(None, (self._channels[name].fault_in_chamber() for name in mates)), "")

    def _announce(self, seen: float) -> None:
        with self._engine.begin() as connection:
            runs.announce(connection, self._station, list(self._channels), seen)

    def _analyse(self) -> None:
        """Look at each run once a step of it has ended and is stored."""
        with self._engine.connect() as connection:
            reached = runs.reached(connection, self._station)
        for run, place in reached.items():
            if self._analysed.get(run) != place:
                analyse_pending(self._engine, run)
                self._analysed[run] = place
