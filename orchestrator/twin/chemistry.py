"""What a Cell needs to know of a chemistry, and the look-up that their tables share."""

from bisect import bisect_right
from itertools import pairwise
from typing import Protocol

from orchestrator.twin.circuit import Circuit

# The voltage behind the circuit, the state of charge, the heat made outside the circuit in W, and then
# whatever else the chemistry must remember. A plain tuple, since one is made for every trial current.
State = tuple[float, ...]


class Chemistry(Protocol):
    cells: int  # in series
    heat_capacity_j_per_k: float
    cooling_w_per_k: float
    wear_doubles_k: float  # both kinds of wear double with each rise of this size
    capacity_as: float  # these three follow `tune`
    wear_per_s: float
    wear_per_as: float  # of discharge

    def rested(self, soc: float) -> State: ...

    def tune(self, soc: float, degc: float, wear: float) -> Circuit:
        """Work out all that varies slowly. Called again only when one of the three has moved."""

    def step(self, state: State, current_a: float, seconds: float) -> State:
        """The state after a steady current. It changes nothing, and its voltage rises with the current."""


class Curve:
    """Rows of numbers, joined by straight lines along the first column and level beyond its ends."""

    def __init__(self, *rows: tuple[float, ...]) -> None:
        self._keys = [row[0] for row in rows]
        self._rows = [row[1:] for row in rows]
        # Between two rows: where each column starts, and by how much it changes.
        self._lines = [[(a, b - a) for a, b in zip(*pair, strict=True)] for pair in pairwise(self._rows)]

    def __call__(self, key: float) -> list[float]:
        keys = self._keys
        index = bisect_right(keys, key, 1, len(keys) - 1)
        part = (key - keys[index - 1]) / (keys[index] - keys[index - 1])
        part = 0.0 if part < 0.0 else 1.0 if part > 1.0 else part
        return [start + part * change for start, change in self._lines[index - 1]]

    def fitted(self, empty_v: float, full_v: float) -> "Curve":
        """An open-circuit voltage against state of charge, moved to have these voltages at 0 and 100 %.

        A lower `empty_v` only lengthens the fall at the end, and leaves the plateau where it is.
        """
        (was_empty_v,), (was_full_v,) = self(0.0), self(1.0)
        knee_v = max(empty_v, was_empty_v * full_v / was_full_v)
        gain = (full_v - knee_v) / (was_full_v - was_empty_v)
        rows = [
            (soc, knee_v + gain * (volts - was_empty_v) if soc > 0 else volts * empty_v / was_empty_v)
            for soc, (volts,) in zip(self._keys, self._rows, strict=True)
        ]
        return Curve(*rows)
