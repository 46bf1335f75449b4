"""A lab with the real drivers on it."""

from contextlib import closing, contextmanager

from orchestrator.model.program import Drive
from orchestrator.model.signals import Outputs
from orchestrator.rig.file import parse_rig
from orchestrator.rig.rig import Rig
from orchestrator.twin.emulators.lab import Lab
from tests.twin.emulators.clients import BATTERY


@contextmanager
def driven(rig_file=None, left=None, **options):
    """`left` has settings, by device, that its last user left behind."""
    with Lab(BATTERY, rig_file, **options) as lab, closing(Rig(parse_rig(lab.rig_text(), "emulated"))) as rig:
        for device, settings in (left or {}).items():
            lab.devices[device].state |= settings
        assert (rig.safe(), lab.live()) == ([], set())
        yield lab, rig


def apply(bench, outputs):
    assert bench.claim(outputs) == ""
    bench.apply(outputs)


def steady(amps):
    if amps < 0:
        return Outputs(Drive(amps, amps, cutoff_v=10.5), amps)
    return Outputs(Drive(amps, amps, ceiling_v=14.4), amps, 14.4)
