from contextlib import ExitStack

import pytest

from orchestrator.rig.file import parse_rig
from orchestrator.rig.rig import Rig
from tests.rig.wire import Socket, Terminal


@pytest.fixture
def closing():
    """Closes what it is given when the test ends."""
    with ExitStack() as stack:
        yield lambda thing: (stack.callback(thing.close), thing)[1]


@pytest.fixture
def line(closing, tmp_path):
    def make(scheme, answer):
        return closing(Terminal(answer, tmp_path / "port") if scheme == "rtu" else Socket(answer, scheme))

    return make


@pytest.fixture
def modbus_rig(closing, tmp_path):
    """A rig of `name=(profile, table or url, more keys)`; by default all on one channel."""

    def make(channels=None, now=lambda: 0.0, timeout="2 s", **devices):
        text = "station: s\ndevices:\n"
        for name, (profile, place, *more) in devices.items():
            url, unit = place if isinstance(place, tuple) else (closing(Socket(place.tcp)).url, 1)
            keys = [
                f"profile: {profile}",
                f'modbus: {{url: "{url}", unit: {unit}, timeout: {timeout}}}',
                *more,
            ]
            text += f"  {name}: {{{', '.join(keys)}}}\n"
        text += "channels: " + (channels or f"[{{name: a, devices: [{', '.join(devices)}]}}]")
        return closing(Rig(parse_rig(text, "rig.yaml", tmp_path), now))

    return make
