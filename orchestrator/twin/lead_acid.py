"""A valve-regulated lead-acid battery, scaled from the 12 V, 65 Ah one that Fairweather measured.

The tables are smoothed from his thesis (Sheffield, 2015). docs/twin.md sets them beside the originals.
"""

from math import exp, log1p

from orchestrator.model.program import Battery
from orchestrator.twin.chemistry import Curve, State
from orchestrator.twin.circuit import Circuit, inner_branch, shunted

MODEL_AH, MODEL_CELLS = 65.0, 6

# Table 23, at 85 % and 20 °C. Wear is about one for each group of ten hot cycles, and half that once the
# battery is too weak for them. Level stretches either side of each jump keep it between two groups.
BY_WEAR = Curve(
    # wear, Ah, Ri mΩ, Rt mΩ, Cs F, Rx mΩ, Cx F
    (0.0, 65.0, 4.9, 10, 4.5, 11, 50),
    (1.03, 54.7, 4.9, 10, 4.5, 11, 50),
    (2.04, 49.9, 5.0, 13, 4.5, 13, 45),
    (3.01, 47.4, 5.1, 14, 4.5, 11, 45),
    (3.98, 46.5, 5.4, 15.5, 4.5, 7, 45),
    (5.91, 46.1, 5.6, 15.5, 4.5, 7, 40),
    (6.87, 46.0, 5.9, 15.5, 4.5, 7, 40),
    (7.83, 45.5, 6.1, 16, 4.0, 7, 40),
    (8.85, 45.0, 6.5, 16, 2.0, 7, 30),
    (9.72, 37.9, 8.7, 16, 0.9, 6, 25),
    (10.61, 36.5, 10.5, 16, 0.8, 6, 15),
    (11.55, 34.0, 12.5, 20, 0.4, 6, 12),
    (11.90, 33.9, 33.4, 20, 0.4, 5.5, 12),
    (12.59, 33.3, 33.5, 20, 0.4, 5, 12),
    (13.14, 32.2, 35.5, 20, 0.4, 5, 12),
    (13.50, 19.4, 37.7, 20, 0.4, 7, 12),
    (14.45, 16.1, 40.0, 20, 0.4, 7, 12),
    (14.90, 12.3, 43.0, 45, 0.4, 7, 8),
    (15.04, 12.3, 43.6, 45, 0.4, 7, 8),
    (15.23, 12.3, 520, 85, 0.06, 25, 5),
    (20.00, 3.0, 600, 100, 0.06, 25, 5),
)
# Tables 15 and 16, as multiples of the values at 85 % and 20 °C.
BY_SOC = Curve(
    # SoC, Ri, Rt, Cs, Rx, Cx
    (0.00, 3.8, 2.5, 0.1, 2.5, 0.3),
    (0.03, 3.0, 2.0, 0.1, 2.0, 0.35),
    (0.10, 1.75, 1.1, 0.25, 1.0, 0.5),
    (0.30, 1.3, 1.0, 0.55, 1.0, 1.0),
    (0.70, 1.0, 1.0, 0.6, 1.0, 1.0),
    (0.80, 1.0, 1.0, 1.0, 1.0, 1.0),
    (0.90, 1.0, 1.0, 1.0, 1.0, 1.0),
    (1.00, 1.08, 1.2, 1.5, 1.0, 0.8),
)
BY_DEGC = Curve(
    # °C, capacity, Ri, Rt, Cs, Rx, Cx
    (-20, 0.45, 2.27, 2.0, 0.2, 0.5, 0.02),
    (-10, 0.60, 1.55, 1.6, 0.2, 0.5, 0.02),
    (0, 0.76, 1.30, 1.3, 0.2, 0.5, 0.02),
    (10, 0.90, 1.08, 1.1, 0.4, 0.75, 0.1),
    (20, 1.00, 1.00, 1.0, 1.0, 1.0, 1.0),
    (30, 1.06, 0.96, 1.0, 1.1, 1.0, 1.5),
    (40, 1.09, 0.95, 0.9, 1.3, 0.5, 1.9),
    (50, 1.10, 0.95, 0.7, 1.3, 0.3, 2.1),
)

# Voltages are those of one cell.
EMPTY_V, SPAN_V = 1.96, 0.18  # at rest, from 0 to 100 %
TOP_V, TOP_SOC = 0.037, 0.005  # a full battery's surface charge, and the discharge that takes it off
KNEE_V, KNEE_SOC = 0.185, 0.03  # the fall at the end of a discharge, and its width
RESERVE, RATE_EXPONENT, DIFFUSION_S = 0.15, 0.86, 600.0  # these give Peukert's law and the rebound
ACCEPTANCE_S, ACCEPTANCE_V = 2400.0, 0.25  # the missing charge goes in at this pace, doubled by this much
FRESH, FRESH_S = 0.85, 60.0  # this much of a recent discharge current is taken straight back
LAYER_F = 60.0
GASSING_A, TAFEL_V = 0.012, 0.055
SELF_DISCHARGE_PER_S = 0.03 / (30 * 86400)


class LeadAcid:
    """Its state ends with: the SoC at which the plates run dry at this rate, the overvoltage of charge
    that they cannot accept, and the recent discharge current."""

    def __init__(self, battery: Battery) -> None:
        if battery.float_v:
            cells = battery.float_v / 2.275
        else:
            cells = battery.bulk_v / 2.4 if battery.bulk_v else battery.end_of_discharge_v / 1.72
        self.cells = battery.cells or max(1, round(cells))
        self._size = battery.capacity_ah / MODEL_AH
        self._ohms = self.cells / MODEL_CELLS / self._size
        self._rated_a = battery.capacity_ah / 20
        self._supercapacitor_f = battery.supercapacitor_f
        self._layer_f = LAYER_F * MODEL_CELLS * self._size
        self.heat_capacity_j_per_k = 40e3 * self._size * self.cells / MODEL_CELLS
        self.cooling_w_per_k = self.heat_capacity_j_per_k / 3600
        self.wear_doubles_k = 10.0
        self.tune(1.0, 20.0, 0.0)

    def rested(self, soc: float) -> State:
        return self.step((0.0, soc, 0.0, -RESERVE, 0.0, 0.0), 0.0, 0.0)

    def tune(self, soc: float, degc: float, wear: float) -> Circuit:
        capacity_ah, *aged = BY_WEAR(wear)
        self._warmth, *warmed = BY_DEGC(degc)
        ri, rt, cs, rx, cx = [a * b * c for a, b, c in zip(aged, warmed, BY_SOC(soc), strict=True)]
        pace = 2 ** ((degc - 20) / self.wear_doubles_k)
        self.capacity_as = capacity_ah * self._size * 3600
        self._gassing_a = GASSING_A * self._size * pace
        self._leak_per_s = SELF_DISCHARGE_PER_S * pace
        self.wear_per_s = pace / (1196 * 3600)
        self.wear_per_as = pace / (11960 * 3600 * self._size)
        ohms, milliohms = self._ohms, self._ohms / 1000
        circuit = inner_branch(ri * milliohms, rt * milliohms, cs / ohms, rx * milliohms, cx / ohms)
        return shunted(circuit, self._supercapacitor_f)

    def step(self, state: State, current_a: float, seconds: float) -> State:
        # Every number here is a float, since Python takes twice as long to combine a float with an integer.
        _, soc, _, dry_soc, layer_v, fresh_a = state
        fresh_a *= FRESH_S / (FRESH_S + seconds)
        reach = 1.0 + RESERVE  # the part of the capacity that this current can draw
        if current_a < 0.0:
            rate = -current_a / self._rated_a
            warmth = 1.0 + (self._warmth - 1.0) * rate / (rate + 0.05)
            reach *= warmth / (1.0 + RESERVE * rate**RATE_EXPONENT)
            if fresh_a < -current_a:
                fresh_a = -current_a
        dry_soc += (1.0 - reach - dry_soc) * seconds / (DIFFUSION_S + 0.5 * seconds)

        stored_a, gas_a = current_a, 0.0
        if seconds and (layer_v > 0.0 or current_a > 0.0):
            missing_as = (1.0 - soc) * self.capacity_as
            filled_as = 0.5 * current_a * seconds  # by the middle of the step
            if filled_as > 0.25 * missing_as:
                filled_as = 0.25 * missing_as
            accepted_a = (missing_as - filled_as) / ACCEPTANCE_S
            excess_a = current_a - accepted_a - FRESH * fresh_a
            if layer_v > 0.0 or excess_a > 0.0:
                # The excess charges the double layer, which leaks into gas and the plates. Backward Euler.
                was_v, layer_s, gassing_a = layer_v, self._layer_f / seconds, self._gassing_a
                growth = gassing_a * exp(layer_v / TAFEL_V)
                leak_a = growth - gassing_a + accepted_a * layer_v / ACCEPTANCE_V
                layer_v += (excess_a - leak_a) / (layer_s + growth / TAFEL_V + accepted_a / ACCEPTANCE_V)
                if layer_v <= 0.0:
                    layer_v = 0.0
                else:
                    if layer_v > was_v and layer_v > (settled_v := TAFEL_V * log1p(excess_a / gassing_a)):
                        layer_v = settled_v  # the tangent overshoots a steep rise
                    gas_a = gassing_a * (exp(layer_v / TAFEL_V) - 1.0)
                stored_a -= gas_a + (layer_v - was_v) * layer_s

        soc += (stored_a / self.capacity_as - (self._leak_per_s if soc > 0.0 else 0.0)) * seconds
        if soc > 1.0:
            soc = 1.0
        spent = (dry_soc - soc) / KNEE_SOC
        volts = EMPTY_V + SPAN_V * soc + TOP_V * exp((soc - 1.0) / TOP_SOC) + layer_v
        volts -= KNEE_V * (exp(spent) if spent < 2.0 else exp(2.0) * (spent - 1.0))
        volts = volts * self.cells if volts > 0.0 else 0.0
        return volts, soc, gas_a * volts, dry_soc, layer_v, fresh_a  # the gas recombines, as heat
