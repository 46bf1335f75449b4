"""The linear part of a battery, as a resistor in series with RC pairs, which can be stepped exactly."""

from math import exp, sqrt, tau
from typing import NamedTuple

import numpy as np

SUPERCAPACITOR_LAG_S = 0.6  # its series resistance times its capacitance: 6 mΩ for 100 F


class Circuit(NamedTuple):
    series_ohm: float
    pairs: tuple[tuple[float, float], ...]  # the resistance and time constant of each

    def impedance(self, frequency_hz: float) -> complex:
        return self.series_ohm + sum(ohm / (1 + 1j * tau * frequency_hz * lag) for ohm, lag in self.pairs)

    def decays(self, seconds: float) -> list[tuple[int, float, float]]:
        """For each pair: its index, the share of its voltage that a step keeps, and what each ampere adds."""
        found = []
        for index, (ohm, lag_s) in enumerate(self.pairs):
            decay = exp(-seconds / lag_s)
            found.append((index, decay, ohm * (1.0 - decay)))
        return found


def inner_branch(ri: float, rt: float, cs: float, rx: float, cx: float) -> Circuit:
    """Ri + Rt ‖ Cs ‖ (Rx + Cx), by partial fractions."""
    total, product = rt * cs + rx * cx + rt * cx, rt * cs * rx * cx
    slow = (total + sqrt(total * total - 4 * product)) / 2
    fast = product / slow
    slow_ohm = rt * (slow - rx * cx) / (slow - fast)
    return Circuit(ri, ((rt - slow_ohm, fast), (slow_ohm, slow)))


def shunted(circuit: Circuit, farad: float) -> Circuit:
    """The circuit with a supercapacitor across it, if there is one: one more pair, found from the modes."""
    if not farad:
        return circuit
    ohm = SUPERCAPACITOR_LAG_S / farad
    resistances, lags = np.array(circuit.pairs).T
    loop_ohm = circuit.series_ohm + ohm
    scale = 1 / np.sqrt(np.append(lags / resistances, farad))
    signs = np.append(np.ones(len(lags)), -1.0)
    conductance = np.diag(np.append(1 / resistances, 0.0)) + np.outer(signs, signs) / loop_ohm
    feed = np.append(np.full(len(lags), ohm), circuit.series_ohm) / loop_ohm
    rates, modes = np.linalg.eigh(conductance * np.outer(scale, scale))
    weights = (modes.T @ (feed * scale)) ** 2 / rates
    pairs = zip(weights.tolist(), (1 / rates).tolist(), strict=True)
    return Circuit(circuit.series_ohm * ohm / loop_ohm, tuple(pairs))
