"""A station's folder of nightly backups."""

import re
import time
from datetime import UTC, datetime
from pathlib import Path

from sqlalchemy import Engine

from orchestrator.store.backup import back_up, origin_of
from orchestrator.store.integrity import origin

STAMP = "%Y%m%dT%H%M%SZ"


class BackupFolder:
    def __init__(self, path: Path, station: str, keep: int) -> None:
        self.path, self._station, self._keep = path, station, keep

    def files(self, suffix: str = "") -> list[Path]:
        """This station's, oldest first. Those dated in the future had a wrong clock, and count as oldest."""
        pattern = re.compile(rf"{re.escape(self._station)}-\d{{8}}T\d{{6}}Z\.db{suffix}")
        try:
            found = sorted(each for each in self.path.glob("*") if pattern.fullmatch(each.name))
        except OSError:  # a disk that has failed; the next backup reports it
            return []
        now = self._name_now()
        return sorted(found, key=lambda each: each.name.removesuffix(".partial") <= now)

    def last_made(self) -> float | None:
        files = self.files()
        if not files or files[-1].name > self._name_now():
            return None
        return datetime.strptime(files[-1].stem.rpartition("-")[2], STAMP).replace(tzinfo=UTC).timestamp()

    def add(self, engine: Engine) -> Path:
        """Raises Failure or OSError. Old backups are deleted only once the new one is whole and checked."""
        for left in self.files(r"\.partial"):  # by a process that was killed
            left.unlink()
        back_up(engine, new := self.path / self._name_now())
        for old in self._superseded(origin_of(new)):
            if old != new:
                old.unlink()
        return new

    def newest_of_another_database(self, engine: Engine) -> Path | None:
        """The newest backup, if this database is not the one that it was made from."""
        with engine.connect() as connection:
            ours = origin(connection)
        return next((each for each in self.files()[-1:] if origin_of(each) not in (None, ours)), None)

    def _superseded(self, ours: float | None) -> set[Path]:
        """Backups of another database stay. A file with nothing in it ages out, but displaces no good one."""
        origins = {each: origin_of(each) for each in self.files()}
        good = [each for each, found in origins.items() if found == ours]
        aged = [each for each, found in origins.items() if found in (ours, None)][: -self._keep]
        return set(aged) - set(good[-self._keep :])

    def _name_now(self) -> str:
        return f"{self._station}-{time.strftime(STAMP, time.gmtime(time.time()))}.db"
