"""Events that have yet to be passed on. The mark is in the database, so an outage or a restart loses none."""

from collections.abc import Collection, Sequence
from typing import Any, Literal

from sqlalchemy import Engine, Row, false, select

from orchestrator.store.tables import events, runs, steps

BATCH = 200


class Outbox:
    def __init__(self, engine: Engine, station: str, mark: Literal["published", "alerted"]) -> None:
        self._engine, self._station, self._mark = engine, station, mark
        # Sent but not yet marked: a database that takes no writes must not make them repeat.
        self._sent: set[int] = set()

    def pending(self, but: Collection[int] = ()) -> Sequence[Row[*tuple[Any, ...]]]:
        """The oldest few, leaving out these ids. Each has its run's `name`, `battery` and `simulated`."""
        query = (
            select(events, runs.c.name, runs.c.battery, runs.c.simulated)
            .outerjoin(runs)
            .where(events.c[self._mark] == false(), events.c.station == self._station)
            .where(events.c.id.not_in({*self._sent, *but}))
            .order_by(events.c.id)
            .limit(BATCH)
        )
        with self._engine.connect() as connection:
            return connection.execute(query).all()

    def verdict(self, run: int, step: int) -> dict[str, Any]:
        """`valid` and `reason` of the step that a result comes from."""
        query = select(steps.c.valid, steps.c.reason).filter_by(run=run, step=step)
        with self._engine.connect() as connection:
            return dict(connection.execute(query).mappings().first() or {})

    def sent(self, event: int) -> None:
        self._sent.add(event)

    def save(self) -> None:
        if self._sent:
            with self._engine.begin() as connection:
                connection.execute(
                    events.update().where(events.c.id.in_(self._sent)).values({self._mark: True})
                )
            self._sent.clear()
