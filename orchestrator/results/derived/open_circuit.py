"""Open-circuit voltage against state of charge: by titration (GITT), and from a slow cycle (pseudo-OCV)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Annotated

import numpy as np
from scipy.integrate import cumulative_trapezoid

from orchestrator.model.excitation import Floats
from orchestrator.results.formatting import significant
from orchestrator.results.health.discharges import FULL_SOC, RESTS
from orchestrator.results.queries.history import StepRecord
from orchestrator.results.queries.run_data import RunData
from orchestrator.results.queries.samples import CURRENT, ELAPSED, VOLTAGE
from orchestrator.results.tabular import CycleCount, Degc, Shown, Soc, Step

FEWEST_PULSES = 3
SHORTEST_RELAXATION_S = 300.0
SLOW_C = 0.11  # the highest rate at which a voltage counts as nearly open-circuit
SOC_GRID = np.linspace(0, 1, 101)


@dataclass(frozen=True)
class Titration:
    """One pulse of a GITT, and the rest after it."""

    step: Step
    direction: Annotated[str, Shown("Pulse")]
    soc: Soc  # after the pulse
    battery_degc: Degc
    current_a: Annotated[float, Shown("Current, A")]
    rest_s: Annotated[float, Shown("Rest, min", 1 / 60, 0)]
    open_circuit_v: Annotated[float, Shown("After the rest, V", 1, 3)]
    overpotential_v: Annotated[float, Shown("Overpotential, mV", 1e3)]
    resistance_ohm: Annotated[float, Shown("Resistance, mΩ", 1e3)]
    diffusion_per_s: Annotated[float | None, Shown("D/L², 1/ks", 1e3)]


@dataclass(frozen=True)
class PseudoOcv:
    step: int  # the discharge
    cycle_count: CycleCount
    soc: Soc
    open_circuit_v: Annotated[float, Shown("Mean, V", 1, 3)]
    discharge_v: Annotated[float, Shown("Discharge, V", 1, 3)]
    charge_v: Annotated[float, Shown("Charge, V", 1, 3)]


def titrations(data: RunData) -> list[Titration]:
    """From each series of pulses in one direction, with a long rest after each and nothing else between."""
    rested = [(pulse, rest) for pulse, rest in pairwise(data.ended) if _is_titration(pulse, rest)]

    def series(numbered: tuple[int, tuple[StepRecord, StepRecord]]) -> tuple[int, bool]:
        index, (pulse, _) = numbered
        return pulse.step - 2 * index, pulse.current_a > 0  # the same while every second step is a pulse

    rows = []
    for _, members in groupby(enumerate(rested), series):
        if len(pairs := [pair for _, pair in members]) >= FEWEST_PULSES:
            rows += [_titration(data, pulse, rest) for pulse, rest in pairs if pulse.valid and rest.valid]
    return [each for each in rows if math.isfinite(each.resistance_ohm)]


def _is_titration(pulse: StepRecord, rest: StepRecord) -> bool:
    relaxes = rest.kind in RESTS and rest.duration_s >= SHORTEST_RELAXATION_S
    return pulse.kind in ("charge", "discharge", "set_soc") and bool(pulse.current_a) and relaxes


def _titration(data: RunData, pulse: StepRecord, rest: StepRecord) -> Titration:
    loaded, relaxed = data.end_of(pulse.step), data.end_of(rest.step)
    overpotential_v = loaded.voltage_v - relaxed.voltage_v
    return Titration(
        step=pulse.step,
        direction="charge" if pulse.current_a > 0 else "discharge",
        soc=pulse.end_soc,
        battery_degc=relaxed.degc,
        current_a=loaded.current_a,
        rest_s=rest.duration_s,
        open_circuit_v=relaxed.voltage_v,
        overpotential_v=overpotential_v,
        resistance_ohm=overpotential_v / loaded.current_a if loaded.current_a else math.nan,
        diffusion_per_s=_diffusion_per_s(data, pulse, relaxed.voltage_v),
    )


def _diffusion_per_s(data: RunData, pulse: StepRecord, relaxed_v: float) -> float | None:
    """Weppner and Huggins: D/L² = 4/(πτ) · (ΔEs/ΔEt)². It needs a whole, steady pulse that began at rest."""
    if pulse.step == 1 or data.steps[pulse.step - 2].kind not in RESTS or pulse.emptied:
        return None
    samples = data.samples_of(pulse.step)
    loaded = samples[abs(samples[:, CURRENT]) > abs(pulse.current_a) / 2]
    if len(loaded) < 2 or np.ptp(loaded[:, CURRENT]) > 0.1 * abs(pulse.current_a):
        return None
    steady_v = relaxed_v - data.end_of(pulse.step - 1).voltage_v
    transient_v = loaded[-1, VOLTAGE] - loaded[0, VOLTAGE]
    if not steady_v * transient_v > 0:
        return None
    return float(4 / (math.pi * pulse.duration_s) * (steady_v / transient_v) ** 2)


def titration_findings(rows: Sequence[Titration]) -> Iterator[str]:
    low, high = (pick(rows, key=lambda each: each.soc) for pick in (min, max))
    yield (
        f"{len(rows)} titration pulses give an open-circuit voltage from {low.open_circuit_v:.3f} V "
        f"at {low.soc:.0%} charge to {high.open_circuit_v:.3f} V at {high.soc:.0%}."
    )


def pseudo_ocvs(data: RunData) -> Iterator[PseudoOcv]:
    """From each slow full discharge that has a slow full charge next to it."""
    moves, used = [each for each in data.ended if each.direction], 0
    for first, second in pairwise(moves):
        discharge, charge = sorted((first, second), key=lambda each: each.direction)
        if first.step == used or not _is_slow_pair(discharge, charge, data.battery.capacity_ah):
            continue
        used = second.step
        falling, rising = _by_share(data, discharge)[::-1].tolist(), _by_share(data, charge).tolist()
        for soc, low_v, high_v in zip(SOC_GRID.round(2).tolist(), falling, rising, strict=False):
            yield PseudoOcv(discharge.step, discharge.cycle_count, soc, (low_v + high_v) / 2, low_v, high_v)


def _is_slow_pair(discharge: StepRecord, charge: StepRecord, rated_ah: float) -> bool:
    if not (discharge.valid and charge.valid and discharge.emptied and discharge.soc >= FULL_SOC):
        return False
    slow = max(-discharge.current_a, charge.current_a) <= SLOW_C * rated_ah
    alike = 0.5 < charge.current_a / -discharge.current_a < 2
    return slow and alike and 0.9 < charge.charge_ah / discharge.discharge_ah < 1.2


def _by_share(data: RunData, step: StepRecord) -> Floats:
    """The voltage at each hundredth of the step's own charge. Empty unless it was slow throughout."""
    samples = data.samples_of(step.step)
    samples = samples[(samples[:, CURRENT] * step.direction > 0.02 * abs(step.current_a))]
    samples = samples[np.isfinite(samples[:, VOLTAGE])]
    if len(samples) < 10 or abs(samples[:, CURRENT]).max() > 2 * abs(step.current_a):
        return np.empty(0)
    moved = cumulative_trapezoid(abs(samples[:, CURRENT]), samples[:, ELAPSED], initial=0)
    return np.asarray(np.interp(SOC_GRID, moved / moved[-1], samples[:, VOLTAGE]))


def pseudo_ocv_findings(rows: Sequence[PseudoOcv]) -> Iterator[str]:
    half = [each for each in rows if each.soc == 0.5][-1]
    yield (
        f"A slow cycle gives an open-circuit voltage of {half.open_circuit_v:.3f} V at 50% charge, where "
        f"charge and discharge lie {significant(1e3 * (half.charge_v - half.discharge_v))} mV apart."
    )
