"""Switches off what can be made out of a rig file that has mistakes."""

import textwrap
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from orchestrator.errors import BadInput
from orchestrator.parsing.document import fold
from orchestrator.parsing.text import read_text
from orchestrator.parsing.tree import read_tree
from orchestrator.rig.entries import device_options
from orchestrator.rig.file import MAX_BYTES, read_profile
from orchestrator.rig.instrument import Instrument, Jobs, at_once
from orchestrator.rig.modbus.device import ModbusDevice
from orchestrator.rig.rig import Links, make_instrument

MOST_LEVELS = 5  # of indentation; a relay's keys are the deepest that matter
MOST_DEVICES = 256
# If an entry has a mistake, it is tried with ever fewer of its keys.
_KEYS_TO_REACH = ("profile", "modbus", "visa", "backend", "serial")
_KEYS_TO_WIRE = ("channel", "return_channel", "features", "output", "voltage", "current")

Entry = dict[str, Any]


class Salvaged(NamedTuple):
    off: list[str]  # the devices and relays that were switched off and read back
    live: list[str]  # a sentence for each that may still be live


def switch_off_readable(path: Path) -> Salvaged:
    """Raises BadInput if the file cannot be read at all."""
    lines = read_text(path, MAX_BYTES).expandtabs(4).splitlines()
    entries = list(_entries("", _readable(lines, MOST_LEVELS)))
    devices = [(name, each) for name, each in entries if each.keys() & {"profile", "modbus", "visa"}]
    instruments: dict[str, Instrument] = {}
    live: dict[str, str] = {}
    links: Links = {}
    for name, entry in devices[:MOST_DEVICES]:
        instrument, is_whole = _instrument(name, entry, path.parent, links)
        if instrument:
            instruments[name] = instrument
        if not is_whole:
            live[name] = "its entry or its profile has a mistake"
    jobs: Jobs = {name: each.device.off for name, each in instruments.items()}
    for entry in (each for _, each in entries if {"device", "relay"} <= each.keys()):
        module, relay = instruments.get(str(entry["device"])), str(entry["relay"])
        if module and isinstance(module.device, ModbusDevice) and relay in module.device.profile.registers:
            jobs[f"{module.name} {relay}"] = partial(module.device.switch, relay, False)
        else:
            live[f"{entry['device']} {relay}"] = "the rig file has no such relay"
    live |= at_once(jobs)
    at_once({name: each.device.close for name, each in instruments.items()})
    sentences = [f"{name} may still be live ({why})" for name, why in live.items()]
    return Salvaged([name for name in jobs if name not in live], sentences)


def _instrument(name: str, entry: Entry, folder: Path, links: Links) -> tuple[Instrument | None, bool]:
    """The device, if it can be reached, and whether its whole entry could be used."""
    for keys in (entry, (*_KEYS_TO_REACH, *_KEYS_TO_WIRE), _KEYS_TO_REACH):
        with suppress(BadInput, ValueError):
            options = device_options({key: value for key, value in entry.items() if key in keys})
            profile = read_profile(options, folder)
            return make_instrument(name, options, profile, {}, links, time.monotonic), keys is entry
    return None, False


def _readable(lines: list[str], levels: int) -> dict[str, Any]:
    """Keys and values of YAML with mistakes. A block that cannot be read is split by its indentation."""
    with suppress(BadInput):
        root, repeated_keys = read_tree(textwrap.dedent("\n".join(lines)), "")
        if not repeated_keys:
            return root.value if isinstance(root.value, dict) else {"": root.value}
    blocks = _blocks(lines) if levels else []
    if len(blocks) == 1:
        header, *body = blocks[0]
        return {header.partition(":")[0].strip(" -"): _readable(body, levels - 1)}
    found: dict[str, Any] = {}
    for number, block in enumerate(blocks):
        for key, value in _readable(block, levels).items():
            found[f"{key} (entry {number + 1})" if key in found else key] = value
    return found


def _blocks(lines: list[str]) -> list[list[str]]:
    """Each is a line, and the lines under it that are indented further."""
    blocks: list[list[str]] = []
    for line in lines:
        if line.strip() and not line.lstrip().startswith("#"):
            if blocks and _indent(line) > _indent(blocks[-1][0]):
                blocks[-1].append(line)
            else:
                blocks.append([line])
    return blocks


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _entries(name: str, value: object) -> Iterator[tuple[str, Entry]]:
    """Every mapping in the file, wherever it stands, with the key that it stands under."""
    if isinstance(value, list):
        for item in value:
            yield from _entries(name, item)
    elif isinstance(value, dict):
        if fold(name) != "devices":  # whose keys are the users' names, such as `modbus`
            yield name, {fold(key): item for key, item in value.items()}
        for key, item in value.items():
            yield from _entries(str(key), item)
