"""A nickel-metal hydride battery, scaled from a typical 2 Ah AA cell. It is not fitted to measurements.

Near full, the charging current makes oxygen, which recombines as heat. The warmth lowers the voltage, so a
charge at constant current shows the peak and fall (−ΔV) and the quick warming (dT/dt) that chargers look for.
"""

from math import exp, log1p, sqrt

from orchestrator.model.program import Battery
from orchestrator.twin.chemistry import Curve, State
from orchestrator.twin.circuit import Circuit, shunted

MODEL_AH = 2.0
OPEN_CIRCUIT_V = Curve(
    (-0.10, 0.0), (-0.02, 0.8), (0.0, 1.0), (0.03, 1.15), (0.10, 1.21), (0.30, 1.25), (0.70, 1.29),
    (0.90, 1.34), (1.0, 1.39),
)  # fmt: skip
EMPTY_V, FULL_V, CEILING_V = 1.0, 1.39, 1.55  # the last is a campaign's usual `bulk` voltage
# Wear is one for each hundred full cycles at 20 °C.
BY_WEAR = Curve(
    # wear, capacity, resistances as a multiple
    (0, 1.00, 1.0),
    (5, 0.80, 1.6),
    (15, 0.20, 6.0),
)
SERIES_OHM, PAIRS = 0.02, ((0.008, 0.1), (0.012, 100.0))
OXYGEN_SOC = 0.03  # the share of the current that makes oxygen grows e-fold over this much charge
OXYGEN_V, OXYGEN_C = 0.03, 0.05  # Tafel slope and exchange current of that reaction
OXYGEN_V_PER_K = -0.004
DOUBLING_K = 15.0  # of wear and self-discharge
SELF_DISCHARGE_PER_S = 0.1 / (30 * 86400)


class NickelMetalHydride:
    def __init__(self, battery: Battery) -> None:
        by_end = battery.end_of_discharge_v / EMPTY_V
        guess = sqrt(by_end * battery.bulk_v / CEILING_V) if battery.bulk_v else by_end
        self.cells = battery.cells or max(1, round(guess))
        empty_v = battery.end_of_discharge_v / self.cells
        full_v = min(FULL_V, 0.98 * battery.bulk_v / self.cells) if battery.bulk_v else FULL_V
        self._open_circuit_v = OPEN_CIRCUIT_V.fitted(empty_v, max(full_v, 1.05 * empty_v))
        self._size = battery.capacity_ah / MODEL_AH
        self._exchange_a = OXYGEN_C * battery.capacity_ah
        self._supercapacitor_f = battery.supercapacitor_f
        self.heat_capacity_j_per_k = 50.0 * self._size * self.cells
        self.cooling_w_per_k = self.heat_capacity_j_per_k / 600
        self.wear_doubles_k = DOUBLING_K
        self.tune(1.0, 20.0, 0.0)

    def rested(self, soc: float) -> State:
        return self.step((0.0, soc, 0.0), 0.0, 0.0)

    def tune(self, soc: float, degc: float, wear: float) -> Circuit:
        capacity, resistance = BY_WEAR(wear)
        pace = 2 ** ((degc - 20) / DOUBLING_K)
        self.capacity_as = capacity * MODEL_AH * self._size * 3600
        self._leak_per_s = SELF_DISCHARGE_PER_S * pace
        self._warmth_v = OXYGEN_V_PER_K * (degc - 20)
        self.wear_per_s = pace / (365 * 86400)
        self.wear_per_as = pace / (100 * MODEL_AH * self._size * 3600)
        scale = resistance * self.cells / self._size
        circuit = Circuit(SERIES_OHM * scale, tuple((ohm * scale, lag_s) for ohm, lag_s in PAIRS))
        return shunted(circuit, self._supercapacitor_f)

    def step(self, state: State, current_a: float, seconds: float) -> State:
        soc = state[1]
        oxygen_share = exp((soc - 1) / OXYGEN_SOC)
        oxygen_a = oxygen_share * max(current_a, 0.0)
        soc += ((current_a - oxygen_a) / self.capacity_as - (self._leak_per_s if soc > 0 else 0.0)) * seconds
        oxygen_v = OXYGEN_V * log1p(max(current_a, 0.0) / self._exchange_a) + self._warmth_v
        volts = self.cells * (self._open_circuit_v(soc)[0] + oxygen_share * oxygen_v)
        return volts, min(soc, 1.0), oxygen_a * volts
