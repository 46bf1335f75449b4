from contextlib import ExitStack

import pytest

from orchestrator.service import daemon
from orchestrator.store.database import open_database
from tests.monitoring.hook import Hook
from tests.service.station import Station
from tests.store.conftest import server  # noqa: F401


@pytest.fixture
def stations(tmp_path, monkeypatch):
    """Makes a station, not yet started."""
    monkeypatch.setattr(daemon, "TICK_S", 0.05)
    for name in ("NOTIFY_SOCKET", "ORCHESTRATOR_DB", "ORCHESTRATOR_CONFIG"):
        monkeypatch.delenv(name, raising=False)
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(Station(tmp_path, *arguments, **options))


@pytest.fixture
def station(stations):
    return stations().start()


@pytest.fixture
def engine(tmp_path):
    engine = open_database(tmp_path / "orchestrator.db", create=True)
    yield engine
    engine.dispose()


@pytest.fixture
def alerting(stations, hook, monkeypatch):
    """Makes a station, not yet started, whose alerts go to `hook`."""
    monkeypatch.setenv("HOOK", hook.url)
    return lambda *arguments, settings="", **options: stations(
        *arguments, settings=f"alerts: [{{env: HOOK}}]\n{settings}", **options
    )


@pytest.fixture
def hook():
    with Hook() as hook:
        yield hook
