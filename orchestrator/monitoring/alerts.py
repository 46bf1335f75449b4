"""Tells people, through apprise, when a run needs them."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Engine

from orchestrator.control.periodic import ThrottledLog
from orchestrator.control.view import View
from orchestrator.errors import BadInput, Failure
from orchestrator.store.outbox import Outbox

ALARMS = ("trip", "still_live", "stall", "low_disk", "backup_failed")
NEWS = ("finished", "operator", "onset", "digest")
OLDEST_S = 7 * 86400  # so that turning alerts on does not replay a year
RETRY_S = 30.0
LASTING_S = 10.0  # a trouble that passes sooner wakes nobody
OVER_S = 600.0  # one that comes back sooner is the same trouble


@dataclass
class Trouble:
    began: float
    seen: float
    told: bool = False


class Alerts:
    """Events come from the database, so none is lost. Troubles do not, as the database may be one."""

    def __init__(
        self,
        urls: Sequence[str],
        station: str,
        engine: Engine,
        views: Callable[[], Iterable[View]],
        stalled: Callable[[], list[str]],
        database_failure: Callable[[], str],
    ) -> None:
        self._targets = [
            (_target(url, n), ThrottledLog(f"entry {n} of `alerts`")) for n, url in enumerate(urls, 1)
        ]
        self._station, self._views, self._stalled = station, views, stalled
        self._database_failure = database_failure
        self._outbox = Outbox(engine, station, "alerted")
        self._troubles: dict[tuple[str, str], Trouble] = {}  # by channel and kind
        self._trips: dict[int, str] = {}  # by run: the trip that has been told, and not acknowledged since
        self._retry_at = 0.0

    def send_due(self) -> None:
        """Raises a Failure while no target can be reached."""
        if time.monotonic() < self._retry_at:
            raise Failure("none could be delivered; they are kept")
        self._send_troubles()
        for event in self._outbox.pending():
            if event.kind == "ack":
                self._trips.pop(event.run, None)
            if event.kind in ALARMS + NEWS and event.time > time.time() - OLDEST_S:
                self._send_event(event._asdict())
                self._outbox.sent(event.id)
                self._outbox.save()  # at once, so that a crash does not repeat it
            else:
                self._outbox.sent(event.id)
        self._outbox.save()

    def _send_troubles(self) -> None:
        now, present = time.monotonic(), {}
        if failure := self._database_failure():
            present["", "stall"] = f"The database takes no writes, so the runs will pause: {failure}"
        for view in self._views():
            if view["channel"] in self._stalled():
                present[view["channel"], "stall"] = "It has stopped polling, so no interlock is watched."
            elif view["state"] == "idle" and view["detail"]:
                present[view["channel"], "stall"] = view["detail"]
            if view["still_live"] and (failure or view["state"] == "idle"):
                present[view["channel"], "still_live"] = view["still_live"]
            if failure and view["state"] == "tripped":  # its event cannot be stored for now
                self._send_event(view | {"kind": "trip", "detail": f"{view['cause']}: {view['detail']}"})
        self._troubles = {
            key: each
            for key, each in self._troubles.items()
            if key in present or (each.told and now - each.seen < OVER_S)
        }
        for key, detail in present.items():
            trouble = self._troubles.setdefault(key, Trouble(now, now))
            trouble.seen = now
            if not trouble.told and now - trouble.began >= LASTING_S:
                self._send(*key, detail)
                trouble.told = True

    def _send_event(self, event: dict[str, Any]) -> None:
        run, kind, detail = event["run"], event["kind"], event["detail"]
        if kind == "trip" and self._trips.get(run) == detail:
            return
        about = f"Run {run} ({event['name']}{', simulated' if event['simulated'] else ''}): " if run else ""
        self._send(event["channel"], kind, about + detail)
        if kind == "trip":
            self._trips[run] = detail

    def _send(self, channel: str, kind: str, body: str) -> None:
        """One target that works is enough; trying again for another's sake would flood it."""
        title = f"{'/'.join(filter(None, [self._station, channel]))}: {kind.replace('_', ' ')}"
        level, delivered = "failure" if kind in ALARMS else "info", False
        for target, complaint in self._targets:
            if target.notify(body, title, level, body_format="text"):
                delivered = True
                complaint.worked()
            else:
                complaint.failed("it did not take an alert; try its URL with the `apprise` command")
        if not delivered:
            self._retry_at = time.monotonic() + RETRY_S
            raise Failure("none could be delivered; they are kept")


def _target(url: str, number: int) -> Any:
    try:
        import apprise
    except ImportError:
        raise Failure("alerts need apprise: install this package with its [alerts] extra") from None
    # Their messages quote the URLs, which hold secrets.
    logging.getLogger("apprise").setLevel(logging.CRITICAL + 1)
    logging.getLogger("urllib3").setLevel(logging.CRITICAL + 1)
    target = apprise.Apprise()
    if not target.add(url):
        raise BadInput(f"entry {number} of `alerts` does not hold a URL that apprise understands")
    return target
