"""A rig file and a user's own profiles are read within the limits of a campaign file, however damaged."""

from random import Random

import pytest

from orchestrator.errors import BadInput
from orchestrator.rig.file import PROFILES, load_rig
from orchestrator.rig.rig import Rig
from tests.campaign.oversized import OVERSIZED
from tests.campaign.test_mistakes import damaged

MODBUS, VISA = "modbus: {url: 'rtu:///none'}", "visa: 'ASRL/none::INSTR'"


def with_profile(folder, text, bus):
    """Nothing is opened until a bench is used."""
    (folder / "mine.yaml").write_text(text)
    (folder / "rig.yaml").write_text(
        f"station: s\ndevices: {{d: {{profile: mine.yaml, {bus}}}}}\nchannels: [{{name: a, devices: [d]}}]"
    )
    return Rig(load_rig(folder / "rig.yaml"))


@pytest.mark.parametrize(("text", "cause"), OVERSIZED)
def test_a_rig_file_past_a_limit_is_refused(tmp_path, text, cause):
    (tmp_path / "rig.yaml").write_text(text)
    with pytest.raises(BadInput, match=rf"rig\.yaml.*{cause}"):
        load_rig(tmp_path / "rig.yaml")


@pytest.mark.parametrize(("bus", "head"), [(MODBUS, "registers:\n"), (VISA, "")], ids=["modbus", "visa"])
@pytest.mark.parametrize(("text", "cause"), OVERSIZED)
def test_a_profile_past_a_limit_is_refused(tmp_path, bus, head, text, cause):
    indented = "".join(f" {line}\n" for line in text.splitlines())
    with pytest.raises(BadInput, match=rf"mine\.yaml.*{cause}"):
        with_profile(tmp_path, head + indented, bus)


@pytest.mark.slow
def test_a_damaged_visa_profile_loads_or_is_refused_in_words(tmp_path):
    texts = [
        (PROFILES / f"{name}.yaml").read_text() for name in ("rigol-dl3021", "rigol-dp832", "keithley-2460")
    ]
    random, loaded = Random(1), 0
    for _ in range(120):
        try:
            with_profile(tmp_path, damaged(random.choice(texts), random), VISA)
        except BadInput as error:
            assert str(error).startswith(str(tmp_path))
        else:
            loaded += 1
    assert 0 < loaded < 120
