"""Lines of a campaign file, each with the place in the protocol that it came from."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.parsing.document import Where


@dataclass(frozen=True)
class CampaignLine:
    text: str
    origin: Where = ()


def indented(lines: Iterable[CampaignLine], spaces: int) -> list[CampaignLine]:
    return [replace(line, text=" " * spaces + line.text) for line in lines]


def quantity(value: float, unit: str) -> str:
    return f"{np.format_float_positional(float(f'{value:.9g}'), trim='-')} {unit}"


def current(amperes: float) -> str:
    size = abs(amperes)
    return quantity(size, "A") if size >= 1 else quantity(1000 * size, "mA")


def quoted(text: str) -> str:
    """A user's text as one YAML string, in which `$` names no parameter."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return json.dumps(printable.replace("$", "$$"), ensure_ascii=False)


def mapping(keys: Mapping[str, object]) -> str:
    """On one line, without the keys that have no value."""
    return "{" + ", ".join(f"{key}: {value}" for key, value in keys.items() if value) + "}"
