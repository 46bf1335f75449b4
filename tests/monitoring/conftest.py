from tests.service.conftest import engine, hook, station, stations  # noqa: F401
