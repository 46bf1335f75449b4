"""Which column of a table holds which quantity."""

from collections.abc import Sequence

import numpy as np

from orchestrator.importers import cells
from orchestrator.importers.columns import recognise
from orchestrator.importers.layout import Layout, Row
from orchestrator.importers.source import Hints, SourceFile

Form = Sequence[str]  # quantities that together make a table, such as time, voltage and current


def column(rows: Sequence[Row], at: int) -> list[str]:
    return [row[at] if at < len(row) else "" for _, row in rows]


def candidates(quantity: str, header: list[str], hints: Hints, by_number: bool = True) -> list[int]:
    """The columns that match equally well, and better than any other."""
    if hint := hints.columns.get(quantity):
        named = [at for at, name in enumerate(header) if name.casefold() == hint.casefold()]
        return named or ([int(hint) - 1] if by_number and hint.isdecimal() and len(hint) < 6 else [])
    ranks = {at: match.rank for at, name in enumerate(header) if (match := recognise(quantity, name))}
    best = min(ranks.values(), default=0)
    return [at for at, rank in ranks.items() if rank == best]


def share_named(form: Form, header: list[str], hints: Hints) -> float:
    named = {at for quantity in form for at in candidates(quantity, header, hints, by_number=False)[:1]}
    return len(named) / len(form)


def best_form(forms: Sequence[Form], header: list[str], width: int, hints: Hints) -> Form:
    def fit(form: Form) -> tuple[bool, bool, float]:
        each_named_once = all(len(candidates(quantity, header, hints)) == 1 for quantity in form)
        return each_named_once, not header and width == len(form), share_named(form, header, hints)

    return max(forms, key=fit)


def places(
    source: SourceFile, found: Layout, first_rows: list[Row], form: Form, optional: Form, hints: Hints
) -> dict[str, int]:
    """The column of each quantity of `form`, and of those of `optional` that the table has."""
    header, width = found.header or [], found.width(first_rows)
    if not header and not hints.columns and width == len(form):
        source.notes.append(
            f"No header: from line {found.line + 1}, columns were taken as {', '.join(form)}."
        )
        return {quantity: at for at, quantity in enumerate(form)}
    placed: dict[str, int] = {}
    for quantity in dict.fromkeys([*form, *optional]):
        matches = [at for at in candidates(quantity, header, hints) if 0 <= at < width]
        if quantity == "state" and quantity not in hints.columns:
            matches = _state_column(header, first_rows) or matches
        if len(matches) == 1 and matches[0] not in placed.values():
            placed[quantity] = matches[0]
        elif quantity in form or quantity in hints.columns:
            raise source.refusal(_not_placed(quantity, matches, header, width), found.line)
    return placed


def _state_column(header: list[str], rows: list[Row]) -> list[int]:
    """The column whose words say charge, discharge or rest. Its heading matters only if all are alike."""
    known = {}
    for at, name in enumerate(header):
        words = column(rows[:: 1 + len(rows) // 200], at)
        states = cells.states(words) if len(set(words)) <= 20 else np.empty(0)
        states = states[~np.isnan(states)]
        if len(states) > len(words) / 2 and (recognise("state", name) or np.ptp(states)):
            known[at] = len(states)
    return [max(known, key=known.__getitem__)] if known else []


def _not_placed(quantity: str, matches: list[int], header: list[str], width: int) -> str:
    fix = f"name it with --column {quantity}=HEADING or --column {quantity}=NUMBER"
    if len(matches) > 1:
        rivals = " and ".join(f"'{header[at]}' (column {at + 1})" for at in matches[:4] if at < len(header))
        return f"{rivals} could each be the {quantity}; {fix}"
    has = ", ".join(filter(None, header))[:300] or f"{width} columns and no header"
    return f"found no {quantity} column (the file has: {has}); {fix}"
