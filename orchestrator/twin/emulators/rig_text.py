"""A rig's file again, with the emulators' addresses in place of its own."""

import io
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ruamel.yaml import YAML
from ruamel.yaml.representer import SafeRepresenter

from orchestrator.parsing.document import fold
from orchestrator.rig.file import RigFile
from orchestrator.rig.visa.options import VisaOptions
from orchestrator.twin.emulators.ports import HOST, Port, Terminal

HEADER = "# Simulated: every device here is an emulator, and no battery is real.\n"


class _AsWritten(SafeRepresenter):
    """The reader's numbers remember their spelling, so that a channel named 007 keeps its name."""


_AsWritten.add_multi_representer(int, lambda to, it: to.represent_scalar("tag:yaml.org,2002:int", str(it)))
_AsWritten.add_multi_representer(
    float, lambda to, it: to.represent_scalar("tag:yaml.org,2002:float", str(it))
)


def rig_text(rig: RigFile, ports: Mapping[str, Port], speed: float, timeout_s: float | None) -> str:
    """Comments are left out, since one may hold an address."""
    layout = _folded(rig.document.root.value, "speed")
    entries = zip(rig.devices, layout["devices"].values(), strict=True)
    layout["devices"] = {name: _entry(rig, name, written, ports[name]) for name, written in entries}
    if timeout_s is not None:
        for entry in layout["devices"].values():
            entry.get("modbus", entry)["timeout"] = f"{timeout_s:g} s"
    if speed != 1:
        layout["speed"] = speed
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.Representer, yaml.width, yaml.default_flow_style = _AsWritten, 4096, False
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump(layout, text)
    return HEADER + text.getvalue()


def _entry(rig: RigFile, name: str, written: dict[str, Any], port: Port) -> dict[str, Any]:
    options = rig.devices[name]
    entry = _folded(written, "backend", "serial")  # a pseudo-terminal has no parity or handshake
    if options.profile.lower().endswith((".yaml", ".yml")):
        entry["profile"] = str(Path(rig.profiles[name].name).resolve())
    if isinstance(options, VisaOptions):
        socket = f"TCPIP::{HOST}::{port.place}::SOCKET"
        return entry | {"visa": f"ASRL{port.place}::INSTR" if isinstance(port, Terminal) else socket}
    address = options.modbus.address
    url = f"{'rtu+tcp' if address.scheme == 'rtu+tcp' else 'tcp'}://{HOST}:{port.place}"
    if isinstance(port, Terminal):
        url = f"rtu://{quote(port.place)}?baud={address.baud}&parity=N{'&echo=1' * address.echo}"
    return entry | {"modbus": _folded(entry["modbus"]) | {"url": url}}


def _folded(written: dict[str, Any], *without: str) -> dict[str, Any]:
    return {fold(key): deepcopy(value) for key, value in written.items() if fold(key) not in without}
