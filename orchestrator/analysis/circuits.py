"""Equivalent circuits: the three published ones, and a user's own in impedance.py's notation."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from orchestrator.analysis.spectrum import Complexes
from orchestrator.errors import BadInput

MAX_CHARACTERS = 500
MAX_DEPTH = 8
MAX_PARAMETERS = 24

KINDS = {"R": 1, "C": 1, "L": 1, "W": 1, "CPE": 2, "Wo": 2, "Ws": 2}  # and how many parameters each has
PUBLISHED = {
    "randles": "Ri-p(Rt,Cs)-p(Rd,Cb)",
    "parallel-branch": "p(Ri-p(Rt,Cs)-p(Rd,Cb),Rx-Cx)",
    "inner-branch": "Ri-p(p(Rt,Cs)-p(Rd,Cb),Rx1-Cx1)",
}
_PUBLISHED_ELEMENT = re.compile(r"([RC])(\w+)")
_USERS_ELEMENT = re.compile(r"(CPE|Wo|Ws|R|C|L|W)(_?[0-9]*)", re.IGNORECASE | re.ASCII)

Array = NDArray[Any]  # real or complex, and of any shape that broadcasts


@dataclass(frozen=True)
class Element:
    kind: str
    name: str

    @property
    def parameters(self) -> tuple[str, ...]:
        return (self.name,) if KINDS[self.kind] == 1 else (f"{self.name}_0", f"{self.name}_1")


@dataclass(frozen=True)
class Network:
    parallel: bool
    parts: tuple["Element | Network", ...]

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.parameters)


Circuit = Element | Network


def bulk_capacitance(capacity_ah: float, open_circuit_v: float, end_v: float) -> float:
    """Cb: the capacitor that gives up the battery's energy between the two voltages."""
    if not (capacity_ah > 0 and open_circuit_v > end_v >= 0):
        raise BadInput(
            f"Cb needs a positive capacity and an open-circuit voltage above the end voltage, "
            f"not {capacity_ah:g} Ah from {open_circuit_v:g} V to {end_v:g} V"
        )
    return 3600 * capacity_ah * open_circuit_v / (0.5 * (open_circuit_v**2 - end_v**2))


def impedance(circuit: str, values: Mapping[str, float], frequency_hz: ArrayLike) -> Complexes:
    network, s = parse(circuit), 2j * np.pi * np.asarray(frequency_hz, dtype=np.float64)
    if missing := [name for name in network.parameters if name not in values]:
        raise BadInput(f"circuit {circuit!r} needs a value for {', '.join(missing)}")
    total, _ = evaluate(
        network, (np.asarray(float(values[name])) for name in network.parameters), s, slopes=False
    )
    return np.asarray(total + np.zeros_like(s))


def evaluate(circuit: Circuit, values: Iterator[Array], s: Array, slopes: bool) -> tuple[Array, list[Array]]:
    """Impedance at s = jω and, if wanted, its derivative by the logarithm of each parameter in turn."""
    if isinstance(circuit, Element):
        return _element(circuit.kind, values, s)
    parts = [evaluate(part, values, s, slopes) for part in circuit.parts]
    total, derivatives = parts[0]
    for part, inner in parts[1:]:
        if not circuit.parallel:
            total, derivatives = total + part, derivatives + inner
            continue
        inverse = np.reciprocal(total + part)
        ours = part * inverse  # the share of the current that the parts so far take
        if slopes:
            before, added = np.square(ours), np.square(total * inverse)
            derivatives = [before * each for each in derivatives] + [added * each for each in inner]
        total = total * ours
    return total, derivatives


def _element(kind: str, values: Iterator[Array], s: Array) -> tuple[Array, list[Array]]:
    first = next(values)
    if kind == "R":
        return first, [first]
    if kind == "C":
        z = np.reciprocal(first * s)
        return z, [-z]
    if kind in ("L", "W"):
        z = first * (s if kind == "L" else np.sqrt(2 / s))
        return z, [z]
    second = next(values)
    if kind == "CPE":
        z = np.exp(-0.5j * np.pi * second) * (np.exp(-second * np.log(s.imag)) / first)
        return z, [-z, -second * np.log(s) * z]
    root = np.sqrt(second) * np.sqrt(s)
    shape = np.tanh(root) if kind == "Ws" else 1 / np.tanh(root)
    z = first * shape / root
    return z, [z, (first * (1 - shape * shape) - z) / 2]


def elements(circuit: Circuit) -> list[Element]:
    if isinstance(circuit, Element):
        return [circuit]
    return [element for part in circuit.parts for element in elements(part)]


@lru_cache(maxsize=64)
def parse(text: str) -> Circuit:
    """A published circuit's name, or elements joined by `-` in series and `p(,)` in parallel."""
    return _Parser(text).circuit()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        if len(text) > MAX_CHARACTERS:
            raise self._refusal(f"it is longer than {MAX_CHARACTERS} characters")
        published = PUBLISHED.get(text.strip().lower().replace("_", "-"))
        self.element = _PUBLISHED_ELEMENT if published else _USERS_ELEMENT
        # A stack, with the next token on top and "" for the end.
        self.tokens = ["", *reversed(re.findall(r"[pP]\s*\(|\w+|\S", published or text))]

    def circuit(self) -> Circuit:
        circuit = self._series(depth=0)
        if self.tokens[-1]:
            raise self._refusal(f"{self.tokens[-1]!r} stands where '-' or the end belongs")
        names = [element.name for element in elements(circuit)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise self._refusal(f"{twice[0]} appears twice; give each element its own number")
        if len(circuit.parameters) > MAX_PARAMETERS:
            raise self._refusal(f"it has more than {MAX_PARAMETERS} parameters")
        return circuit

    def _series(self, depth: int) -> Circuit:
        parts = [self._term(depth)]
        while self._skip("-"):
            parts.append(self._term(depth))
        return Network(False, tuple(parts)) if len(parts) > 1 else parts[0]

    def _parallel(self, depth: int) -> Circuit:
        if depth > MAX_DEPTH:
            raise self._refusal(f"p(...) is nested more than {MAX_DEPTH} deep")
        parts = [self._series(depth)]
        while self._skip(","):
            parts.append(self._series(depth))
        if (closing := self.tokens.pop()) != ")":
            raise self._refusal(f"{closing!r} stands where ')' belongs" if closing else "a ')' is missing")
        if len(parts) == 1:
            raise self._refusal("p(...) needs two or more parts with commas between them")
        return Network(True, tuple(parts))

    def _term(self, depth: int) -> Circuit:
        token = self.tokens.pop()
        if len(token) > 1 and token.endswith("("):
            return self._parallel(depth + 1)
        if not (match := self.element.fullmatch(token)):
            raise self._refusal(
                f"{token!r} is not an element" if token else "an element is missing at the end"
            )
        kind = next(kind for kind in KINDS if kind.lower() == match[1].lower())
        return Element(kind, kind + match[2])

    def _skip(self, token: str) -> bool:
        return self.tokens[-1] == token and bool(self.tokens.pop())

    def _refusal(self, cause: str) -> BadInput:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return BadInput(
            f"circuit {shown!r}: {cause}. Write {', '.join(PUBLISHED)}, "
            f"or elements ({', '.join(KINDS)}) joined as in R0-p(R1,C1)-W1"
        )
