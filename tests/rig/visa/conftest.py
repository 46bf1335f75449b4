from contextlib import ExitStack

import pytest

from tests.rig.visa.scripted import Scripted, build


@pytest.fixture
def wired():
    """Makes a device, and the scripted instrument at the other end of its cable."""
    with ExitStack() as stack:

        def wire(profile, *, terminal=False, ends=b"\n", replies_end=b"\n", **options):
            peer = Scripted(terminal, ends, replies_end)
            stack.callback(peer.close)
            device = build(profile, peer.visa, **options)
            stack.callback(device.close)
            return device, peer

        yield wire


@pytest.fixture(autouse=True)
def brief_read_back(monkeypatch):
    """A stuck setting is asked for once. A test of late read-backs states a `settle`."""
    monkeypatch.setattr("orchestrator.rig.readback.READ_BACK_S", 0.0)
