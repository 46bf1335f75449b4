"""Jobs that go by the wall clock: delayed starts, backups, the disk check and the digest.

A job whose time passed while the daemon was busy or asleep runs once, however late. Of those missed while
it was not running, a start and a backup are made up for when it comes back; a digest is not.
"""

import logging
import math
import re
import shutil
import time
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Self

from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.cron import CronTrigger
from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from orchestrator.control.periodic import ThrottledLog
from orchestrator.control.view import View
from orchestrator.errors import Failure, reason
from orchestrator.service.config import Backup, Config
from orchestrator.store.backup import back_up
from orchestrator.store.runs import Run, add_event

log = logging.getLogger(__name__)

DISK_CHECK_S = 60
DAY_S = 86400
REPEATED_S = 2 * 3600  # when the clocks go back, a time of day comes twice within this
STAMP = "%Y%m%dT%H%M%SZ"


class Calendar:
    def __init__(
        self, config: Config, station: str, views: Callable[[], Iterable[View]], engine: Engine
    ) -> None:
        self._config, self._station, self._views, self._engine = config, station, views, engine
        defaults = {"coalesce": True, "misfire_grace_time": None}
        self.scheduler = BackgroundScheduler(timezone=config.settings.timezone, job_defaults=defaults)
        self._delayed: set[int] = set()  # runs whose time has not come
        self._low: set[Path] = set()
        self._unstored = ThrottledLog("an event could not be stored")

    def __enter__(self) -> Self:
        settings, now = self._config.settings, datetime.now(UTC)
        self.scheduler.add_job(self.check_disk, "interval", seconds=DISK_CHECK_S, next_run_time=now)
        if backup := settings.backup:
            nightly = self._daily("backup", backup.at, partial(self.back_up, backup))
            made = [_made(each) for each in self._backups(backup)]
            last = max((each for each in made if each <= now), default=None)
            if last is None or nightly.get_next_fire_time(None, last + timedelta(seconds=1)) <= now:
                self.scheduler.add_job(self.back_up, args=[backup])
        if settings.digest_at:
            self._daily("digest", settings.digest_at, self.digest)
        self.scheduler.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.scheduler.shutdown(wait=False)

    def is_due(self, run: Run) -> bool:
        if run.start_at is not None and run.start_at > time.time() and run.id not in self._delayed:
            self._delayed.add(run.id)
            when = datetime.fromtimestamp(run.start_at, UTC)
            self.scheduler.add_job(self._delayed.discard, "date", args=[run.id], run_date=when)
        return run.id not in self._delayed

    def _daily(self, name: str, at: tuple[int, int], job: Callable[[], None]) -> CronTrigger:
        last = -math.inf

        def once() -> None:
            nonlocal last
            if abs(time.time() - last) > REPEATED_S:
                last = time.time()
                job()

        trigger = CronTrigger(hour=at[0], minute=at[1], timezone=self._config.settings.timezone)
        self.scheduler.add_job(once, trigger, id=name)
        return trigger

    def back_up(self, backup: Backup) -> None:
        """Old backups go only once a new one is whole."""
        name = f"{self._station}-{datetime.now(UTC):{STAMP}}.db"
        try:
            for left in self._backups(backup, ".partial"):  # by a process that was killed
                left.unlink()
            back_up(self._engine, self._config.path(backup.folder) / name)
            for old in self._backups(backup)[: -backup.keep]:
                if old.name != name:
                    old.unlink()
        except (Failure, OSError) as error:
            self._tell(logging.ERROR, "backup_failed", str(error))
        else:
            self._tell(logging.INFO, "backup", name)

    def check_disk(self) -> None:
        settings = self._config.settings
        folders = [Path(self._engine.url.database or "").parent] if self._engine.name == "sqlite" else []
        folders += [self._config.path(settings.backup.folder)] if settings.backup else []
        free = {each: shutil.disk_usage(each).free for each in folders if each.is_dir()}
        # Some way above the limit before it may warn again, or a disk that hovers there would never stop.
        self._low = {each for each in self._low if free.get(each, 0) < 1.2 * settings.disk_warning}
        for folder in free.keys() - self._low:
            detail = f"only {free[folder] / 1e9:.2f} GB is free for {folder.absolute()}"
            if free[folder] < settings.disk_warning and self._tell(logging.WARNING, "low_disk", detail):
                self._low.add(folder)

    def digest(self) -> None:
        self._tell(logging.INFO, "digest", "\n".join(_summary(each) for each in self._views()))

    def _backups(self, backup: Backup, suffix: str = "") -> list[Path]:
        """This station's own, oldest first."""
        ours = re.compile(rf"{re.escape(self._station)}-\d{{8}}T\d{{6}}Z\.db{suffix}")
        return sorted(
            each for each in self._config.path(backup.folder).glob("*") if ours.fullmatch(each.name)
        )

    def _tell(self, level: int, kind: str, detail: str) -> bool:
        """Whether the event is stored."""
        try:
            with self._engine.begin() as connection:
                add_event(connection, self._station, kind, detail)
        except SQLAlchemyError as error:
            self._unstored.failed(f"{kind}: {detail} ({reason(error)})")
            return False
        log.log(level, "%s: %s", kind, detail)
        return True


def _made(backup: Path) -> datetime:
    return datetime.strptime(backup.stem.rpartition("-")[2], STAMP).replace(tzinfo=UTC)


def _summary(view: View) -> str:
    parts = [f"{view['channel']}: {view['state']} {view['cause']}".strip()]
    if view["run"] is not None:
        parts += [f"run {view['run']} ({view['name']})", f"step {view['step']} {view['kind']}"]
        parts += [f"{name} {count}" for name, count in view["counters"].items()]
        parts += [f"last capacity {view['capacity_ah']:.2f} Ah"] if view["capacity_ah"] is not None else []
        parts += [f"about {view['remaining_s'] / DAY_S:.1f} days to go"]
    return ", ".join(parts + (["simulated"] if view["simulated"] else []))
