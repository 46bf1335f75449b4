from tests.service.conftest import alerting, engine, hook, server, station, stations  # noqa: F401
