"""Giving a log's current its sign, so that positive charges."""

import numpy as np

from orchestrator.analysis.capacity import Log
from orchestrator.importers.direction import positive_charges, signs_of_unsigned
from orchestrator.importers.source import ParsedTable
from orchestrator.model.excitation import Floats

OFFSET = 0.1  # at rest, a current under this share of the usual one is the ammeter's offset


def sign_current(table: ParsedTable, stated: str | None, format_charges: bool) -> None:
    """`stated` is what the user says that positive does. Some formats fix that it charges."""
    source, current = table.source, table.values["current"]
    zeroed = "state" in table.values and _zero_at_rest(table)
    if _sign_by_state(table):
        source.positive, source.positive_basis = "both", "the state column tells which"
    elif not stated and not format_charges and _sign_by_voltage(table):
        source.positive, source.positive_basis = "both", "the voltage tells which"
    else:
        source.positive, source.positive_basis = _one_sign(table, stated, format_charges)
        current *= -1 if source.positive == "discharge" else 1
    if "state" in table.values and not zeroed and "state" not in source.positive_basis:
        table.forget("state")


def _zero_at_rest(table: ParsedTable) -> bool:
    state, current = table.values["state"], table.values["current"]
    flowing = np.abs(state) == 1
    if not flowing.any():
        return False
    limit_a = OFFSET * np.median(np.abs(current[flowing]), overwrite_input=True)
    offset = (state == 0) & (current != 0) & (np.abs(current) < limit_a)
    if offset.any():
        table.source.notes.append(
            f"In rows marked as rest the current reads {np.median(current[offset]):.3g} A."
            " That was taken as the ammeter's offset, and not counted."
        )
        current[offset] = 0
    return bool(offset.any())


def _is_unsigned(current: Floats) -> bool:
    """Whether all the currents have one sign, but for an ammeter's offset."""
    return bool(min(current.max(), -current.min()) <= 0.005 * max(current.max(), -current.min()))


def _sign_by_state(table: ParsedTable) -> bool:
    state, current = table.values.get("state", np.zeros(1)), table.values["current"]
    if not ((state < 0).any() and (state > 0).any() and _is_unsigned(current[np.abs(state) == 1])):
        return False
    if len(unknown := np.flatnonzero(np.isnan(state) & (current != 0))):
        table.source.notes.append(
            f"Current flows in a state that is neither charge nor discharge {table.where(unknown)}:"
            " it was given the direction of the row before."
        )
        known = np.flatnonzero(~np.isnan(state))
        state[unknown] = state[known[(np.searchsorted(known, unknown) - 1).clip(0)]]
    np.abs(current, out=current)
    current *= np.nan_to_num(state)
    return True


def _sign_by_voltage(table: ParsedTable) -> bool:
    log = Log(table.values["time"], table.values["voltage"], table.values["current"])
    if not _is_unsigned(log.current_a) or (signs := signs_of_unsigned(log)) is None:
        return False
    np.copysign(log.current_a, signs, out=log.current_a)
    table.source.notes.append(
        "The current has no sign, and the voltage shows both charges and discharges. If all of it flows one"
        " way, give --positive charge or --positive discharge."
    )
    return True


def _one_sign(table: ParsedTable, stated: str | None, format_charges: bool) -> tuple[str, str]:
    """What positive current does throughout the file, and how that is known."""
    source, current = table.source, table.values["current"]
    seen = _name(positive_charges(table.values["voltage"], current))
    expected = stated or ("charge" if format_charges else None)
    if seen and expected and seen != expected:
        against = "--positive" if stated else "the file's format"
        source.notes.append(f"The voltage says that positive is {seen}, against {against}.")
    agreement = np.nansum(table.values["state"] * current) if "state" in table.values else 0
    for sign, basis in (
        (stated, "stated"),
        (seen, "inferred from the voltage"),
        (expected, "fixed by the file's format"),
        (_name(bool(agreement > 0) if agreement else None), "shown by the state column"),
    ):
        if sign:
            return sign, basis
    if not current.any():
        raise source.refusal("the current is zero in every row")
    raise source.refusal(
        "the voltage does not show the sign of the current; give --positive charge or --positive discharge"
    )


def _name(charges: bool | None) -> str | None:
    return None if charges is None else "charge" if charges else "discharge"
