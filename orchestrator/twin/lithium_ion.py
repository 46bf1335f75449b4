"""An NMC or LiFePO4 battery, scaled from a 2.4 Ah 18650 cell, with a constant-phase element at the low end.

Z = 1 / (CF·(jω)^α) is a continuum of RC pairs. Those up to `SLOWEST_S` are lumped, two to a decade. All the
slower ones act as one capacitor down to 20 µHz, and that capacitor is the slope of the open-circuit voltage.
"""

from math import exp
from typing import NamedTuple

from orchestrator.model.program import Battery
from orchestrator.twin.chemistry import Curve, State
from orchestrator.twin.circuit import Circuit, shunted

MODEL_AH = 2.4
MIDDLE_SLOPE_V = 0.8  # of NMC's open-circuit voltage from 40 to 80 %, where the element is exact


class Cathode(NamedTuple):
    open_circuit_v: Curve  # against state of charge
    charge_v: float  # the usual voltages at which a charge and a discharge end
    end_v: float
    slope_v: float  # sets the size of the constant-phase element
    life: float  # in cycles, as a multiple of NMC's


NMC = Cathode(
    Curve(
        (-0.10, 0.0), (-0.02, 2.7), (0.0, 3.0), (0.02, 3.25), (0.05, 3.4), (0.10, 3.5), (0.20, 3.57),
        (0.40, 3.68), (0.80, 4.0), (1.0, 4.18), (1.1, 4.6), (2.0, 6.0),
    ),
    charge_v=4.2, end_v=2.85, slope_v=MIDDLE_SLOPE_V, life=1.0,
)  # fmt: skip
LFP = Cathode(
    Curve(
        (-0.10, 0.0), (-0.02, 2.0), (0.0, 2.5), (0.02, 2.9), (0.05, 3.1), (0.10, 3.2), (0.20, 3.24),
        (0.30, 3.27), (0.40, 3.285), (0.60, 3.295), (0.70, 3.32), (0.90, 3.335), (0.97, 3.36), (0.99, 3.43),
        (1.0, 3.58), (1.02, 4.0), (2.0, 6.0),
    ),
    charge_v=3.65, end_v=2.5, slope_v=0.25, life=3.0,
)  # fmt: skip
END_SPREAD = 0.15  # campaigns end a discharge within this share of the usual voltage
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


def _best_fit(battery: Battery) -> tuple[Cathode, int]:
    """The cathode and the number of cells that come closest to the battery's stated voltages."""
    charge_v, end_v = battery.bulk_v or battery.float_v, battery.end_of_discharge_v

    def count(cathode: Cathode) -> int:
        return battery.cells or max(
            1, round(charge_v / cathode.charge_v if charge_v else end_v / cathode.end_v)
        )

    def misfit(cathode: Cathode) -> float:
        cells = count(cathode)
        charge_error = abs((charge_v or 0.0) / cells / cathode.charge_v - 1)
        return charge_error + max(abs(end_v / cells / cathode.end_v - 1) - END_SPREAD, 0.0)

    if battery.chemistry == "lfp":
        return LFP, count(LFP)
    cathode = min(NMC, LFP, key=misfit) if charge_v else NMC
    return cathode, count(cathode)


class LithiumIon:
    def __init__(self, battery: Battery) -> None:
        cathode, self.cells = _best_fit(battery)
        charge_v = (battery.bulk_v or battery.float_v or cathode.charge_v * self.cells) / self.cells
        empty_v = battery.end_of_discharge_v / self.cells
        full_v = cathode.open_circuit_v(1.0)[0] * charge_v / cathode.charge_v
        self._open_circuit_v = cathode.open_circuit_v.fitted(empty_v, max(full_v, 1.02 * empty_v))
        self._cathode = cathode
        self._size = battery.capacity_ah / MODEL_AH
        self._supercapacitor_f = battery.supercapacitor_f
        self.heat_capacity_j_per_k = 45.0 * self._size * self.cells
        self.cooling_w_per_k = self.heat_capacity_j_per_k / 400
        self.wear_doubles_k = DOUBLING_K
        self.tune(1.0, 20.0, 0.0)

    def rested(self, soc: float) -> State:
        return self.step((0.0, soc, 0.0), 0.0, 0.0)

    def tune(self, soc: float, degc: float, wear: float) -> Circuit:
        capacity, series, transfer, alpha = BY_WEAR(wear)
        pace = 2 ** ((degc - 20) / DOUBLING_K)
        self.capacity_as = capacity * MODEL_AH * self._size * 3600
        self._leak_per_s = SELF_DISCHARGE_PER_S * pace
        self.wear_per_s = CALENDAR_WEAR_PER_S * pace
        self.wear_per_as = pace / (100 * self._cathode.life * MODEL_AH * self._size * 3600)

        milliohms = self.cells / self._size / 1000
        pairs = [(transfer * milliohms * (1 + 2 * exp(-max(soc, 0) / 0.1)) / pace, TRANSFER_S)]
        # The pairs slower than τ have an elastance in proportion to τ^(α−1).
        elastance = self.cells * self._cathode.slope_v / self.capacity_as
        for index in range(PAIRS):
            more = elastance * (SPACING ** (1 - alpha) - 1)
            lag_s = SLOWEST_S / SPACING ** (index + 0.5)
            pairs.append((more * lag_s, lag_s))
            elastance += more
        return shunted(Circuit(series * milliohms, tuple(pairs)), self._supercapacitor_f)

    def step(self, state: State, current_a: float, seconds: float) -> State:
        soc = state[1]
        soc += (current_a / self.capacity_as - (self._leak_per_s if soc > 0 else 0.0)) * seconds
        return self._open_circuit_v(soc)[0] * self.cells, soc, 0.0
