"""Events that belong to no run."""

import threading
import time
from typing import Any

from sqlalchemy import Engine, select

from orchestrator.store.runs import plain
from orchestrator.store.tables import events, new_uid

EventRow = dict[str, Any]  # of the `events` table
MOST_UNSTORED = 1000


class StationEvents:
    """Events of a station or an idle channel. They wait in memory, so `add` never waits for the database."""

    def __init__(self, engine: Engine, station: str) -> None:
        self._engine, self._station = engine, station
        self._unstored: list[EventRow] = []
        self._lock = threading.Lock()

    def add(self, kind: str, detail: str, channel: str = "", **data: Any) -> None:
        row = {"uid": new_uid(), "station": self._station, "channel": channel, "run": None}
        row |= {"time": time.time(), "elapsed_s": 0.0, "kind": kind, "detail": plain(detail), "data": data}
        with self._lock:
            self._unstored = [*self._unstored[1 - MOST_UNSTORED :], row]

    def unstored(self) -> list[EventRow]:
        return self._unstored

    def store(self) -> None:
        """Raises SQLAlchemyError, and then keeps them for the next call. Only one thread may call it."""
        if not (rows := self._unstored):
            return
        uids = {row["uid"] for row in rows}
        with self._engine.begin() as connection:
            # An earlier attempt may have been stored although the server's answer was lost.
            runless = select(events.c.uid).where(events.c.run.is_(None), events.c.uid.in_(uids))
            stored = set(connection.scalars(runless))
            if new := [row for row in rows if row["uid"] not in stored]:
                connection.execute(events.insert(), new)
        with self._lock:
            self._unstored = [row for row in self._unstored if row["uid"] not in uids]
