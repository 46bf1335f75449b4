"""Which channels each daemon serves, and when it last said so."""

import os
import platform
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Row, select

from orchestrator.errors import BadInput
from orchestrator.store.runs import SILENT_S, plain
from orchestrator.store.tables import channels

ChannelRow = Row[*tuple[Any, ...]]  # of the `channels` table


@cache
def this_machine() -> str:
    """The same after a reboot, and different for two PCs that have one host name."""
    installation = b""
    with suppress(OSError):
        installation = Path("/etc/machine-id").read_bytes()
    return sha256(platform.node().encode(errors="replace") + installation).hexdigest()[:16]


def announce(
    connection: Connection,
    station: str,
    names: Sequence[str],
    seen: float,
    warnings: Mapping[str, str] | None = None,
) -> None:
    """A daemon that stops announces a time of 0. `warnings` says what is wrong with each idle channel."""
    process = plain(f"process {os.getpid()} on {platform.node()}")
    daemon = {"station": station, "seen": seen, "machine": this_machine(), "process": process}
    rows = [daemon | {"channel": name, "warning": plain((warnings or {}).get(name, ""))} for name in names]
    connection.execute(channels.delete().where(channels.c.station == station))
    connection.execute(channels.insert(), rows)


def channels_of(connection: Connection, station: str | None = None) -> Sequence[ChannelRow]:
    """Of one station or all, as their daemons last announced them."""
    query = select(channels).order_by(channels.c.station, channels.c.channel)
    return connection.execute(query if station is None else query.filter_by(station=station)).all()


def is_served(channel: ChannelRow) -> bool:
    return bool(time.time() - channel.seen < SILENT_S)


def find_channel(connection: Connection, station: str | None, channel: str | None) -> tuple[str, str]:
    known = [(each.station, each.channel) for each in channels_of(connection)]
    fitting = [each for each in known if station in (None, each[0]) and channel in (None, each[1])]
    if not known:
        raise BadInput("no daemon has used this database; start `orchestrator serve` first, or check --db")
    if len(fitting) != 1:
        options = "; ".join(f"--station {each[0]} --channel {each[1]}" for each in fitting or known)
        raise BadInput(f"choose one of these channels: {options}")
    return fitting[0]
