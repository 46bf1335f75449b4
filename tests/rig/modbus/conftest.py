import pytest


@pytest.fixture(autouse=True)
def brief_read_back(monkeypatch):
    """A stuck setting is given up sooner. A test of late read-backs states a `settle`."""
    monkeypatch.setattr("orchestrator.rig.readback.READ_BACK_S", 0.0)
