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
