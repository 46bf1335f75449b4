"""Only one process may drive a station's runs. Two rigs with one station name would swap batteries."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sqlalchemy import Engine

from orchestrator.errors import Failure
from orchestrator.rig.lock import exclusive_name
from orchestrator.store import stations
from orchestrator.store.integrity import origin


@contextmanager
def lock_station(engine: Engine, station: str, channels: Sequence[str], whole: bool) -> Iterator[None]:
    """For a daemon, which takes the `whole` station, or a foreground run, which takes its channel.

    Raises Failure if another process has it. On this machine the kernel's lock decides, so a process that
    was killed can be started again at once. A daemon on another machine counts until it has gone silent.
    """
    with engine.connect() as connection:
        served = [each for each in stations.channels_of(connection, station) if stations.is_served(each)]
        name = Path(engine.url.database or "").resolve() if engine.name == "sqlite" else engine.url.database
        place = f"{origin(connection)} {name} {station}"
    holder = (served and served[0].process) or "another process on this machine"
    refusal = Failure(
        f"station {station} is in use by {holder}. "
        "Nothing was switched on. If this is another rig, give it a `station` name of its own in its rig file"
    )
    if served and served[0].machine not in ("", stations.this_machine()):
        raise refusal
    places = [f"{place}/{channel}" for channel in channels]
    kept, tried = ([place], places) if whole else (places, [place])
    with ExitStack() as held:
        try:
            for each in kept:
                held.enter_context(exclusive_name(station, each))
            for each in tried:
                with exclusive_name(station, each):
                    pass
        except Failure:
            raise refusal from None
        yield
