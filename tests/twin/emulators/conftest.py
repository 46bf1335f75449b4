from contextlib import ExitStack

import pytest

from tests.twin.emulators.own_rig import OwnRig


@pytest.fixture
def own_rig(tmp_path):
    with ExitStack() as stack:

        def make(**options):
            rig = OwnRig(tmp_path, **options)
            stack.enter_context(rig.lab)
            return rig

        yield make
