"""Decides what needs a person, and keeps each alert until it has been delivered."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from sqlalchemy import Engine

from orchestrator.control.periodic import every, once
from orchestrator.control.view import View
from orchestrator.monitoring.alert_targets import Target, send_to_all, title_of
from orchestrator.store.events import EventRow
from orchestrator.store.outbox import Outbox

# The kinds of event that raise an alert, most urgent first.
DANGERS = ("still_live", "trip", "fault")
FAILURES = ("stall", "watchdog_expired", "invalid_checks", "overdue", "orphaned")
FAILURES_OF_STORAGE = ("low_disk", "backup_failed", "new_database")
NEWS = ("finished", "operator", "held", "onset_suspected", "onset", "onset_withdrawn", "clock_step", "digest")
RANKS = {
    kind: rank for rank, kinds in enumerate([DANGERS, FAILURES + FAILURES_OF_STORAGE, NEWS]) for kind in kinds
}
ADVICE = {
    "trip": "Look at the rig, then give `orchestrator ack {run}`.",
    "fault": "Go to the rig.",
    "still_live": "Go to the rig.",
}

OLDEST_S = 7 * 86400  # so that turning alerts on does not replay a year
RETRY_S = 30.0
LASTING_S = 10.0  # a trouble that passes sooner wakes nobody
OVER_S = 600.0  # one that comes back sooner is the same trouble


@dataclass(eq=False)
class Alert:
    channel: str
    kind: str
    body: str
    made: float = field(default_factory=time.monotonic)
    retry_at: float = 0.0  # 0 until a delivery has failed
    done: bool = False


@dataclass
class Trouble:
    """A state of the daemon that needs a person for as long as it lasts. It is not stored."""

    began: float
    seen: float
    alerted: bool = False


class Alerts:
    """Only `read_events` uses the database, so a database that hangs holds up no alert."""

    def __init__(
        self,
        targets: Sequence[Target],
        station: str,
        engine: Engine,
        views: Callable[[], Iterable[View]],
        stalled: Callable[[], list[str]],
        database_failure: Callable[[], str],
        unstored_events: Callable[[], list[EventRow]],
    ) -> None:
        self._targets, self._station, self._views, self._stalled = targets, station, views, stalled
        self._database_failure, self._unstored_events = database_failure, unstored_events
        self._outbox = Outbox(engine, station, "alerted")
        self._troubles: dict[tuple[str, str], Trouble] = {}  # by channel and kind
        self._unmarked: dict[int, Alert] = {}  # by the id of a stored event
        self._lock = threading.Lock()  # for the next two
        self._of_event: dict[int, Alert] = {}  # by uid, since an event is seen before and after it is stored
        self._waiting: list[Alert] = []

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            with (
                every(1.0, "sending alerts", self.send_due, and_at_end=True),
                every(1.0, "reading events for alerts", self.read_events, and_at_end=True),
            ):
                yield
        finally:
            once("marking the last alerts as sent", self.read_events)

    def failure(self) -> str:
        """Why alerts cannot leave, or "" if they can."""
        with self._lock:
            failed = sum(bool(each.retry_at) for each in self._waiting)
        return f"alerts that could not be delivered: {failed}" if failed else ""

    def read_events(self) -> None:
        """Queue the alerts of new events, and mark the events that need no more."""
        for event_id in [key for key, alert in self._unmarked.items() if alert.done]:
            self._outbox.sent(event_id)
            del self._unmarked[event_id]
        while events := self._outbox.pending(but=self._unmarked):
            for event in events:
                if alert := self._alert_for(event._asdict()):
                    self._unmarked[event.id] = alert
                else:
                    self._outbox.sent(event.id)
            self._outbox.save()
        self._outbox.save()

    def send_due(self) -> None:
        """Try each alert that is due, once. It looks again after each, so a new trip goes next."""
        tried: set[Alert] = set()
        while alert := self._most_urgent(tried):
            tried.add(alert)
            title = title_of(self._station, alert.channel, alert.kind)
            delivered = send_to_all(self._targets, title, alert.body, alert.kind not in NEWS)
            with self._lock:
                alert.done = delivered or time.monotonic() - alert.made > OLDEST_S
                if alert.done:
                    self._waiting.remove(alert)
                else:
                    alert.retry_at = time.monotonic() + RETRY_S

    def _most_urgent(self, tried: set[Alert]) -> Alert | None:
        for event in self._unstored_events():
            self._alert_for(event)
        self._follow_troubles()
        with self._lock:
            due = [each for each in self._waiting if each.retry_at <= time.monotonic() and each not in tried]
        return min(due, key=lambda each: (RANKS[each.kind], each.retry_at > 0), default=None)

    def _alert_for(self, event: EventRow) -> Alert | None:
        if event["kind"] not in RANKS or event["time"] < time.time() - OLDEST_S:
            return None
        with self._lock:
            if event["uid"] not in self._of_event:
                self._of_event[event["uid"]] = alert = Alert(event["channel"], event["kind"], _body(event))
                self._waiting.append(alert)
            return self._of_event[event["uid"]]

    def _follow_troubles(self) -> None:
        now, present = time.monotonic(), self._present_troubles()
        self._troubles = {
            key: each
            for key, each in self._troubles.items()
            if key in present or (each.alerted and now - each.seen < OVER_S)
        }
        for key, body in present.items():
            trouble = self._troubles.setdefault(key, Trouble(now, now))
            trouble.seen = now
            if not trouble.alerted and now - trouble.began >= LASTING_S:
                trouble.alerted = True
                with self._lock:
                    self._waiting.append(Alert(*key, body))

    def _present_troubles(self) -> dict[tuple[str, str], str]:
        present, stalled = {}, self._stalled()
        if failure := self._database_failure():
            present["", "stall"] = f"The database takes no writes, so the runs will pause: {failure}"
        for view in self._views():
            channel, idle = view["channel"], view["state"] == "idle"
            if channel in stalled:
                present[channel, "stall"] = "It has stopped polling, so no limit is checked. Go to the rig."
            elif idle and view["detail"]:
                present[channel, "stall"] = view["detail"]
            if idle and view["still_live"]:
                present[channel, "still_live"] = view["still_live"]
        return present


def _body(event: EventRow) -> str:
    body = event["detail"]
    if advice := ADVICE.get(event["kind"]):
        body = f"{body.rstrip('.')}. {advice.format(run=event['run'])}"
    if event["run"] is None:
        return str(body)
    about = [event["name"], event["battery"] and f"battery {event['battery']}"]
    about += ["simulated"] if event["simulated"] else []
    return f"Run {event['run']} ({', '.join(filter(None, about))}): {body}"
