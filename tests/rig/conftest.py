from contextlib import ExitStack

import pytest

from orchestrator.rig.file import parse_rig
from orchestrator.rig.rig import Rig
from orchestrator.shipped import shipped
from orchestrator.twin.emulators.lab import Lab
from tests.rig.batteries import VRLA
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


@pytest.fixture
def station(closing):
    """A shipped rig on emulators. `lab.history` is every state that each battery's sources were in."""

    def make(name, battery=VRLA, change=("", ""), **options):
        text = (shipped("deploy") / "rigs" / f"{name}.yaml").read_text().replace(*change)
        history = []
        lab = closing(
            Lab(battery, parse_rig(text, name), on_change=lambda *now: history.append(now), **options)
        )

        def now():
            return lab.world.now_s

        lab.connect = lambda: closing(Rig(parse_rig(lab.rig_text(), name), now, now))
        rig = lab.connect()
        assert rig.safe() == []
        lab.history = history
        history.clear()
        return lab, rig, rig.bench("a")

    return make
