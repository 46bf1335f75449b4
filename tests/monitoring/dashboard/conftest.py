import pytest

from tests.monitoring.dashboard.station import Station
from tests.results.report.browser import chromium, tab  # noqa: F401


@pytest.fixture
def station(tmp_path):
    with Station(tmp_path).serving() as served:
        yield served
    served.run.engine.dispose()
