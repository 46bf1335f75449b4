"""The NAME=VALUE flags of the `analyze` commands."""

from collections.abc import Sequence

from orchestrator.errors import BadInput
from orchestrator.importers.source import Hints


def hints(
    columns: Sequence[str] | None,
    units: Sequence[str] | None,
    positive: str | None = None,
    sheets: Sequence[str] | None = None,
) -> Hints:
    named, stated = pairs(columns, "--column current=Ch2"), pairs(units, "--unit current=mA")
    return Hints(
        {q.lower(): named[q] for q in named}, {q.lower(): stated[q] for q in stated}, positive, sheets or ()
    )


def pairs(given: Sequence[str] | None, example: str) -> dict[str, str]:
    found = {}
    for text in given or []:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or name in found:
            raise BadInput(f"'{text}' must be a name, given once, with = and a value, as in {example}")
        found[name] = value
    return found
