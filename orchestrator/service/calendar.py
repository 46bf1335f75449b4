"""The nightly backup, the daily digest and the disk check.

A job whose time passed while the PC was asleep runs once, however late. A backup that was missed while the
daemon was not running is made when it starts; a digest is not.
"""

import logging
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from sqlalchemy import Engine

from orchestrator.control.periodic import every
from orchestrator.control.view import View
from orchestrator.errors import Failure
from orchestrator.service.backups import BackupFolder
from orchestrator.service.config import Settings
from orchestrator.store.events import StationEvents

log = logging.getLogger(__name__)

TICK_S = 1.0
DISK_CHECK_S = 60.0
DAY_S = 86400
LONGEST_DAY_S = 25 * 3600  # on the night when the clocks go back


class Daily:
    """A time of day in a time zone."""

    def __init__(self, at: tuple[int, int], zone: str) -> None:
        self._at, self._zone = at, ZoneInfo(zone)
        self.due = self.after(time.time())

    def after(self, moment: float) -> float:
        hour, minute = self._at
        today = datetime.fromtimestamp(moment, self._zone)
        today = today.replace(hour=hour, minute=minute, second=0, microsecond=0, fold=0)
        return (today if today.timestamp() > moment else today + timedelta(days=1)).timestamp()

    def has_come(self) -> bool:
        """True once for each time that it comes."""
        now = time.time()
        come, clock_set_back = now >= self.due, self.due - now > LONGEST_DAY_S
        if come or clock_set_back:
            self.due = self.after(now)
        return come


class Calendar:
    def __init__(
        self,
        settings: Settings,
        engine: Engine,
        backups: BackupFolder | None,
        views: Callable[[], Iterable[View]],
        events: StationEvents,
    ) -> None:
        self._settings, self._engine, self._backups = settings, engine, backups
        self._views, self._events = views, events
        self._digest = Daily(settings.digest_at, settings.timezone) if settings.digest_at else None
        self._nightly = Daily(settings.backup.at, settings.timezone) if settings.backup else None
        if self._nightly and backups:
            self._nightly.due = self._nightly.after(backups.last_made() or DAY_S)
        self._low: set[Path] = set()

    @contextmanager
    def running(self) -> Iterator[None]:
        with (
            every(DISK_CHECK_S, "the disk check", self.check_disk),
            every(TICK_S, "the backup", self.back_up_if_due),
            every(TICK_S, "the digest", self.digest_if_due),
        ):
            yield

    def back_up_if_due(self) -> None:
        if not (self._backups and self._nightly and self._nightly.has_come()):
            return
        try:
            self._record(logging.INFO, "backup", self._backups.add(self._engine).name)
        except (Failure, OSError) as error:
            self._record(logging.ERROR, "backup_failed", str(error))

    def digest_if_due(self) -> None:
        if self._digest and self._digest.has_come():
            self._record(logging.INFO, "digest", "\n".join(_summary(each) for each in self._views()))

    def check_disk(self) -> None:
        limit = self._settings.disk_warning
        folders = [Path(self._engine.url.database or "").parent] if self._engine.name == "sqlite" else []
        folders += [self._backups.path] if self._backups else []
        free = {each: shutil.disk_usage(each).free for each in folders if each.is_dir()}
        # A disk must get well above the limit before it warns again, or one that hovers there never stops.
        self._low = {each for each in self._low if free.get(each, 0) < 1.2 * limit}
        for folder in free.keys() - self._low:
            if free[folder] < limit:
                self._low.add(folder)
                detail = f"only {free[folder] / 1e9:.2f} GB is free for {folder.absolute()}; make room there"
                self._record(logging.WARNING, "low_disk", detail)

    def _record(self, level: int, kind: str, detail: str) -> None:
        self._events.add(kind, detail)
        log.log(level, "%s: %s", kind, detail)


def _summary(view: View) -> str:
    parts = [f"{view['channel']}: {view['state']} {view['cause']}".strip(), *view["faults"].values()]
    parts += [f"STILL LIVE: {view['still_live']}"] if view["still_live"] else []
    if view["run"] is None:
        parts += [each for each in (view["detail"], view["held"]) if each]
    else:
        parts += [f"run {view['run']} ({view['name']})", f"step {view['step']} {view['kind']}"]
        parts += [f"{name} {count}" for name, count in view["counters"].items()]
        parts += [f"last capacity {view['capacity_ah']:.2f} Ah"] if view["capacity_ah"] is not None else []
        parts += [f"about {view['remaining_s'] / DAY_S:.1f} days to go"]
    return ", ".join(parts + (["simulated"] if view["simulated"] else []))
