"""Publishes status, telemetry, events and results.

It runs in its own thread and fetches what it publishes: the latest views, and events from the database.
So the loops never wait for a broker, and nothing piles up in memory while one is away.
"""

import asyncio
import contextlib
import json
import logging
import ssl
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from hashlib import sha256
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

import aiomqtt
from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from orchestrator.control.periodic import ThrottledLog
from orchestrator.control.view import View
from orchestrator.errors import BadInput, reason
from orchestrator.store.outbox import Outbox

EVERY_S = 0.5
TIMEOUT_S = 5.0
LONGEST_RETRY_S = 30.0
RESULTS = ("capacity", "impedance", "pulse")
EVENT_KEYS = ("run", "kind", "detail", "elapsed_s", "simulated", "battery")

logging.getLogger("mqtt").setLevel(logging.CRITICAL)  # aiomqtt's; it would repeat what ThrottledLog says once


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def at(cls, url: str, password: str | None = None, ca_file: Path | None = None) -> Self:
        try:
            parts = urlsplit(url)
            port = parts.port or {"mqtt": 1883, "mqtts": 8883}[parts.scheme]
            if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname:
                raise ValueError
        except (ValueError, KeyError):
            raise BadInput(
                "write the broker as mqtt://host:1883, or mqtts://user@host:8883 for TLS"
            ) from None
        if ca_file and parts.scheme != "mqtts":
            raise BadInput("a `ca_file` is for TLS, so the broker's URL must begin with mqtts://")
        try:
            tls = ssl.create_default_context(cafile=ca_file) if parts.scheme == "mqtts" else None
        except OSError as error:
            raise BadInput(f"{ca_file}: cannot read the certificate: {error.strerror}") from None
        password = password or (parts.password and unquote(parts.password))
        if password and not parts.username:
            raise BadInput("a password needs a user's name in the broker's URL, as in mqtts://user@host:8883")
        return cls(parts.hostname, port, parts.username and unquote(parts.username), password, tls)


class Publisher:
    def __init__(
        self, broker: Broker, station: str, views: Callable[[], Iterable[View]], engine: Engine
    ) -> None:
        self._broker, self._views = broker, views
        self._root = f"orchestrator/{station}"
        # A new connection with the same id ends the old one at once, so the old last will cannot come later.
        # Every broker must accept an id of 23 letters and digits.
        self._client_id = f"orchestrator{sha256(station.encode()).hexdigest()[:11]}"
        self._availability = f"{self._root}/availability"
        self._outbox = Outbox(engine, station, "published")
        self._closing = threading.Event()
        self._link = ThrottledLog(f"MQTT broker {broker.host}:{broker.port}")
        self._database = ThrottledLog("events for MQTT")
        self._thread = threading.Thread(target=self._work, name="mqtt", daemon=True)
        self._retry_s = EVERY_S

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(TIMEOUT_S)

    def _work(self) -> None:
        while True:
            try:
                asyncio.run(self._connect())
                return
            except Exception as error:  # whatever it is, this thread has to last for months
                self._link.failed(reason(error))
            if self._closing.wait(self._retry_s):
                return
            self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)

    async def _connect(self) -> None:
        broker = self._broker
        client = aiomqtt.Client(
            broker.host,
            broker.port,
            identifier=self._client_id,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
            will=aiomqtt.Will(self._availability, "offline", qos=1, retain=True),
            timeout=TIMEOUT_S,
        )
        try:
            async with client:
                await self._publish_until_closed(client)
        finally:
            # After a timeout, aiomqtt leaves its socket open until the garbage is collected.
            if link := client._client.socket():
                link.close()

    async def _publish_until_closed(self, client: aiomqtt.Client) -> None:
        await client.publish(self._availability, "online", qos=1, retain=True)
        self._link.worked()
        self._retry_s = EVERY_S
        shown: dict[str, View] = {}
        while True:
            last = self._closing.is_set()
            for view in self._views():
                if shown.get(view["channel"]) is not view:
                    shown[view["channel"]] = view
                    await self._publish_view(client, view)
            await self._publish_events(client)
            if last:
                break
            await asyncio.sleep(EVERY_S)
        await client.publish(self._availability, "offline", qos=1, retain=True)

    async def _publish_view(self, client: aiomqtt.Client, view: View) -> None:
        topic = f"{self._root}/{view['channel']}"
        await client.publish(f"{topic}/status", _payload(view), retain=True)
        if view["reading"]:
            where = {key: view[key] for key in ("run", "step", "elapsed_s", "simulated")}
            telemetry = {
                "time": _iso(view["updated"]),
                **where,
                **view["reading"],
                "sensors": view["sensors"],
            }
            await client.publish(f"{topic}/telemetry", _payload(telemetry))

    async def _publish_events(self, client: aiomqtt.Client) -> None:
        """Each is marked once the broker has acknowledged it, so it arrives at least once."""
        try:
            while events := self._outbox.pending():
                for event in events:
                    levels = [self._root, event.channel, "result" if event.kind in RESULTS else "event"]
                    fields = {**event.data, **{key: getattr(event, key) for key in EVENT_KEYS}}
                    if event.kind in RESULTS and "step" in fields:
                        fields |= self._outbox.verdict(event.run, fields["step"])
                    payload = _payload(fields | {"id": event.uid, "time": _iso(event.time)})
                    await client.publish("/".join(filter(None, levels)), payload, qos=1)
                    self._outbox.sent(event.id)
                self._outbox.save()
            self._outbox.save()  # what an earlier failure left unmarked
            self._database.worked()
        except SQLAlchemyError as error:
            self._database.failed(reason(error))


def _iso(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds")


def _payload(fields: dict[str, Any]) -> str:
    with contextlib.suppress(ValueError):
        return json.dumps(fields, allow_nan=False)
    return json.dumps(json.loads(json.dumps(fields), parse_constant=lambda _: None))  # JSON has no NaN
