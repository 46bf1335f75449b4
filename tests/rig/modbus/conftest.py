import pytest

from orchestrator.rig.file import PROFILES
from orchestrator.rig.modbus.checks import parse_map
from orchestrator.rig.modbus.device import ModbusDevice
from orchestrator.rig.modbus.link import ModbusLink
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.protocols import NO_INPUTS


@pytest.fixture(autouse=True)
def brief_read_back(monkeypatch):
    """A stuck setting is given up sooner. A test of late read-backs states a `settle`."""
    monkeypatch.setattr("orchestrator.rig.readback.READ_BACK_S", 0.0)


@pytest.fixture
def device_on(line, closing):
    """A device with a shipped profile's name or a map's text, wired to a function that answers it."""

    def make(profile, answer, scheme="tcp", inputs=NO_INPUTS, modbus=(), **keys):
        text = profile if "\n" in profile else (PROFILES / f"{profile}.yaml").read_text()
        entry = {"profile": "mine", "modbus": {"url": line(scheme, answer).url, **dict(modbus)}, **keys}
        options = ModbusOptions.model_validate(entry)
        link = ModbusLink(options.modbus.address)
        return closing(ModbusDevice("unit", options, parse_map(text, "mine.yaml"), link, inputs))

    return make
