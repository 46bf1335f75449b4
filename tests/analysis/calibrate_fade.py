"""Fits the constants of the end-of-life interval, and tests them on data sets left out of the fit.

    ORCHESTRATOR_SHARED=FOLDER python -m tests.analysis.calibrate_fade

It reads FOLDER/data/fade-population and FOLDER/data/fade, and takes about two minutes.
"""

import csv
import math
import os
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import fmean, median

import numpy as np

from orchestrator.analysis.fade import FURTHEST, finished, forecast, without_part_cycles
from orchestrator.analysis.fade_interval import CALIBRATED, Allowances, CyclesLeft, cycles_left, widened
from orchestrator.analysis.fade_trend import fade_trend

CUTS = (0.3, 0.5, 0.7, 0.9)  # shares of each cell's life that the forecast sees


@dataclass(frozen=True)
class Trial:
    group: str
    cut: float
    age: float
    truth: float  # the cycle of the end of life
    left: CyclesLeft | None  # None if it is too early to tell

    def interval(self, allowances):
        wide = widened(self.left, self.age, allowances)
        return self.age + wide.fewest, self.age + wide.most

    def misses(self, allowances):
        """Whether the cell died before the interval, and whether it outlived it."""
        early, late = self.interval(allowances)
        return self.truth <= early, self.truth > late + 1


def population(shared):
    """Each cell's group, cycles, capacities, limit and true end of life."""
    folder, series = shared / "data/fade-population", {}
    for row in csv.DictReader((folder / "capacities.csv").read_text().splitlines()):
        series.setdefault(row["cell"], []).append((float(row["cycle"]), float(row["capacity_ah"])))
    for row in csv.DictReader((folder / "cells.csv").read_text().splitlines()):
        yield (
            row["group"],
            *np.array(series[row["cell"]]).T,
            float(row["limit_ah"]),
            int(row["end_of_life_cycle"]),
        )


def other_cells(shared):
    """The same for the NASA and coin cells, which are never fitted to, at three limits each."""
    for path in sorted((shared / "data/fade").glob("*.csv")):
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        cycle, capacity = table[table[:, 1] > 0].T
        for limit in capacity[0] * np.array([0.8, 0.75, 0.72]):
            below = capacity < limit
            if (confirmed := below[:-1] & below[1:]).any():
                yield path.stem, cycle, capacity, limit, cycle[confirmed.argmax()]


def trials(cells):
    for (group, cycles, capacity, limit, truth), cut in product(cells, CUTS):
        seen = without_part_cycles(capacity[cycles <= cut * truth])
        cycle, seen = cycles[: len(seen)][finished(seen)], seen[finished(seen)]
        left = cycles_left(fade_trend(cycle, seen), limit)
        told = left and left.likely <= (FURTHEST - 1) * cycle[-1]
        yield Trial(group, cut, cycle[-1], truth, left if told else None)


def fitted(found):
    """The narrowest allowances that at most one cell in fifty dies before, in each group at each cut.

    That is stricter than one in twenty overall, because a new data set may consist of cells like the worst.
    """
    told = [trial for trial in found if trial.left]
    parts = {}
    for trial in told:
        parts.setdefault((trial.group, trial.cut), []).append(trial)

    def holds(allowances):
        return all(fmean(trial.misses(allowances)[0] for trial in part) <= 0.02 for part in parts.values())

    def width(allowances):
        return fmean(-math.log(widened(trial.left, trial.age, allowances).fewest + 1e-9) for trial in told)

    rows = ([Allowances(faster / 10, knee / 10) for knee in range(41)] for faster in range(10, 41))
    return min(filter(None, (next(filter(holds, row), None) for row in rows)), key=width)


def report(title, judged):
    """`judged` pairs each trial with the allowances that it is judged by."""
    told = [(trial, allowances) for trial, allowances in judged if trial.left]
    held = sum(not any(trial.misses(allowances)) for trial, allowances in told)
    ratio = median(late / early for early, late in (trial.interval(each) for trial, each in told))
    error = median(abs((trial.age + trial.left.likely) / trial.truth - 1) for trial, _ in told)
    print(
        f"{title:22} held {held:3} of {len(told):3} ({held / len(told):4.0%}),"
        f" too early {len(judged) - len(told):2},"
        f" median far end over near end {ratio:.2f}, median error {error:.0%}"
    )


def leave_out(found, data_set):
    print()
    judged = []
    for name in sorted({data_set(trial) for trial in found}):
        allowances = fitted([trial for trial in found if data_set(trial) != name])
        left_out = [(trial, allowances) for trial in found if data_set(trial) == name]
        print(f"without {name}: {allowances}")
        report(f"  {name}", left_out)
        judged += left_out
    for cut in CUTS:
        report(f"at {cut:.0%} of life", [pair for pair in judged if pair[0].cut == cut])
    report("all", judged)


def main():
    shared = Path(os.environ["ORCHESTRATOR_SHARED"])
    found = list(trials(population(shared)))
    print(f"fitted to all: {fitted(found)}\nin the source: {CALIBRATED}")
    report("all, not left out", [(trial, CALIBRATED) for trial in found])
    leave_out(found, lambda trial: trial.group)
    leave_out(found, lambda trial: "Severson" if trial.group == "LFP" else "Zhu")
    held = [
        result.interval[0] <= truth <= (result.interval[1] or math.inf)
        for (_, cycle, capacity, limit, truth), cut in product(other_cells(shared), CUTS)
        if (result := forecast(cycle[cycle <= cut * truth], capacity[cycle <= cut * truth], limit)).interval
        and not result.observed
    ]
    print(f"\nNASA and coin cells: held {sum(held)} of {len(held)}")


if __name__ == "__main__":
    main()
