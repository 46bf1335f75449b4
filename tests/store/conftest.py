from contextlib import ExitStack, closing

import pytest

from orchestrator.store.database import open_database
from tests.control.stand import Stand
from tests.store.postgres import Postgres
from tests.support import campaign


@pytest.fixture(scope="session")
def server():
    with Postgres() as running:
        yield running


@pytest.fixture(params=["sqlite", "postgresql"])
def where(request, tmp_path, monkeypatch):
    """An empty place for a database. Every test that asks for one runs on both kinds."""
    monkeypatch.chdir(tmp_path)
    if request.param == "sqlite":
        return str(tmp_path / "test.db")
    return request.getfixturevalue("server").new_database()


@pytest.fixture
def engine(where):
    yield (engine := open_database(where, create=True))
    engine.dispose()


@pytest.fixture
def stand(engine):
    """Makes a started Stand from the steps of a campaign, with a sample at each poll."""
    with ExitStack() as stack:

        def make(*steps, **options):
            made = Stand(engine, campaign(*steps, sample_every="1 s"), **options)
            return stack.enter_context(closing(made)).start()

        yield make
