"""An NMC lithium-ion battery, scaled from a 2.4 Ah 18650 cell, with a constant-phase element at the low end.

Z = 1 / (CF·(jω)^α) is a continuum of RC pairs. Those up to `SLOWEST_S` are lumped, two to a decade. All the
slower ones act as one capacitor down to 20 µHz, and that capacitor is the slope of the open-circuit voltage.
"""

from math import exp

from orchestrator.model.program import Battery
from orchestrator.twin.chemistry import Curve, State
from orchestrator.twin.circuit import Circuit, shunted

MODEL_AH = 2.4
OPEN_CIRCUIT_V = Curve(
    (-0.10, 0.0), (-0.02, 2.7), (0.0, 3.0), (0.02, 3.25), (0.05, 3.4), (0.10, 3.5), (0.20, 3.57),
    (0.40, 3.68), (0.80, 4.0), (1.0, 4.18), (1.1, 4.6), (2.0, 6.0),
)  # fmt: skip
MIDDLE_SLOPE_V = 0.8  # of that curve from 40 to 80 %, where the element is exact
SLOWEST_S, PAIRS, SPACING = 3e5, 14, 10**0.5

# Wear is one for each hundred full cycles at 20 °C.
BY_WEAR = Curve(
    # wear, capacity, series mΩ, charge transfer mΩ, α
    (0, 1.00, 45, 20, 0.980),
    (1, 0.97, 47, 22, 0.978),
    (10, 0.80, 65, 40, 0.960),
    (30, 0.20, 200, 200, 0.900),
)
TRANSFER_S = 0.02
DOUBLING_K = 20.0  # of wear and self-discharge; the charge transfer resistance halves
CALENDAR_WEAR_PER_S = 1 / (365 * 86400)
SELF_DISCHARGE_PER_S = 0.01 / (30 * 86400)


class LithiumIon:
    def __init__(self, battery: Battery) -> None:
        cells = battery.bulk_v / 4.2 if battery.bulk_v else battery.end_of_discharge_v / 2.85
        self.cells = max(1, round(cells))
        self._size = battery.capacity_ah / MODEL_AH
        self._supercapacitor_f = battery.supercapacitor_f
        self.heat_capacity_j_per_k = 45.0 * self._size * self.cells
        self.cooling_w_per_k = self.heat_capacity_j_per_k / 400
        self.tune(1.0, 20.0, 0.0)

    def rested(self, soc: float) -> State:
        return self.step((0.0, soc, 0.0), 0.0, 0.0)

    def tune(self, soc: float, degc: float, wear: float) -> Circuit:
        capacity, series, transfer, alpha = BY_WEAR(wear)
        pace = 2 ** ((degc - 20) / DOUBLING_K)
        self.capacity_as = capacity * MODEL_AH * self._size * 3600
        self._leak_per_s = SELF_DISCHARGE_PER_S * pace
        self.wear_per_s = CALENDAR_WEAR_PER_S * pace
        self.wear_per_as = pace / (100 * MODEL_AH * self._size * 3600)

        milliohms = self.cells / self._size / 1000
        pairs = [(transfer * milliohms * (1 + 2 * exp(-max(soc, 0) / 0.1)) / pace, TRANSFER_S)]
        # The pairs slower than τ have an elastance in proportion to τ^(α−1).
        elastance = self.cells * MIDDLE_SLOPE_V / self.capacity_as
        for index in range(PAIRS):
            more = elastance * (SPACING ** (1 - alpha) - 1)
            lag_s = SLOWEST_S / SPACING ** (index + 0.5)
            pairs.append((more * lag_s, lag_s))
            elastance += more
        return shunted(Circuit(series * milliohms, tuple(pairs)), self._supercapacitor_f)

    def step(self, state: State, current_a: float, seconds: float) -> State:
        soc = state[1]
        soc += (current_a / self.capacity_as - (self._leak_per_s if soc > 0 else 0.0)) * seconds
        return OPEN_CIRCUIT_V(soc)[0] * self.cells, soc, 0.0
