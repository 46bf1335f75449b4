"""PyBaMM's step sentences, such as `Discharge at C/20 until 10.5 V`, translated to step words."""

import re
from typing import Any

from orchestrator.campaign.compile_context import CompileContext, Mistake, end_voltage
from orchestrator.parsing import units

_SENTENCE = re.compile(
    r"(?:rest|(?P<verb>charge|discharge|hold) at (?P<at>.+?))"
    r"(?: for (?P<for>.+?))?"
    r"(?:(?: or)? until (?P<sign>[<>])? ?(?P<until>.+?))?"
    r"(?: ?\((?P<period>.+) period\))?",
    re.IGNORECASE,
)
_UNITS = {"voltage": "v|volts?", "power": "w|watts?", "resistance": "ω|ohms?"}


def is_sentence(text: str) -> bool:
    return bool(re.match(r"(rest|charge|discharge|hold)\s", text, re.IGNORECASE))


def translate(text: str, context: CompileContext) -> tuple[str, dict[str, Any]]:
    """The step word and its keys. The quantities stay text, for that word's model to read."""
    found = _SENTENCE.fullmatch(" ".join(text.split()).rstrip(".")) if len(text) < 200 else None
    if not found:
        example = "`Discharge at C/20 for 2 hours or until 10.5 V`"
        raise Mistake(f"{units.shown(text)} is not a step sentence, such as {example}")
    word = (found["verb"] or "rest").lower()
    keys: dict[str, Any] = {"for": found["for"], "sample_every": found["period"]}
    if found["at"]:
        key = _quantity(found["at"])
        keys[key] = found["at"]
        if word == "hold" and key != "voltage":
            raise Mistake("`Hold` takes a voltage; for a current, write `Charge at` or `Discharge at`")
        if word == "charge" and key == "resistance":
            raise Mistake("a charge takes a current, a power or a voltage, not a resistance")
        if key == "voltage":
            if not context.battery.bulk:
                raise Mistake("a held voltage takes its current limit from `bulk`; add that to `battery`")
            keys["current"] = f"{context.battery.bulk.current:.12g} A"
            word = _direction_of_hold(found["at"], context) if word == "hold" else word
    if found["until"]:
        keys["until"] = {_condition(word, found["sign"], found["until"], context): found["until"]}
    return word, {key: value for key, value in keys.items() if value}


def _quantity(written: str) -> str:
    return next((key for key, unit in _UNITS.items() if re.search(f"({unit})$", written.lower())), "current")


def _direction_of_hold(written: str, context: CompileContext) -> str:
    """A hold continues a discharge that has come down to its voltage; otherwise it charges."""
    try:
        volts = units.VOLTAGE.parse(written)
    except ValueError as error:
        raise Mistake(str(error)) from None
    last = context.last_phase
    reached_v = end_voltage(last.until, above=False) if last else None
    return "discharge" if volts <= max(reached_v or 0.0, context.battery.end_of_discharge) else "charge"


def _condition(word: str, sign: str | None, limit: str, context: CompileContext) -> str:
    quantity = _quantity(limit)
    if quantity not in ("voltage", "current"):
        raise Mistake(f"a sentence ends at a voltage or a current, not a {quantity}")
    if sign:
        rises = sign == ">"
    elif word == "rest":  # the voltage relaxes against the current that flowed last
        last = context.last_phase
        rises = bool(last and last.drive and last.drive.high_a <= 0)
    else:
        rises = quantity == "voltage" and word == "charge"
    return f"{quantity}_{'above' if rises else 'below'}"
