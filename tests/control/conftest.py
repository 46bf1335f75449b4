import shutil
from contextlib import ExitStack, closing

import pytest

from orchestrator.store.database import open_database
from tests.control.stand import Stand
from tests.support import campaign


@pytest.fixture(scope="session")
def empty_db(tmp_path_factory):
    path = tmp_path_factory.mktemp("empty") / "empty.db"
    open_database(path, create=True).dispose()
    return path


@pytest.fixture
def stand(tmp_path, empty_db):
    """Makes a started Stand from the steps of a campaign."""
    engine = open_database(shutil.copy(empty_db, tmp_path))
    with ExitStack() as stack:

        def make(*steps, text=None, **options):
            return stack.enter_context(closing(Stand(engine, text or campaign(*steps), **options))).start()

        yield make
    engine.dispose()
