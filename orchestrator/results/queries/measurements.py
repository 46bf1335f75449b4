"""Reads back what was worked out from a run's captures."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from sqlalchemy import Connection, select

from orchestrator.analysis.fit import Fit, Parameter
from orchestrator.analysis.spectrum import Spectrum
from orchestrator.results.queries.history import StepRecord
from orchestrator.store.tables import fits, measurements, spectra

# Flags that do not spoil a measurement: after an interruption, for instance, its capture begins afresh.
HARMLESS = frozenset({"paused", "gap", "tripped", "amended", "ceiling", "hum", "large_zero", "overdue"})


@dataclass(frozen=True)
class StoredMeasurement:
    """One impedance or pulse step."""

    step: int
    kind: str
    mode: str
    soc: float
    values: dict[str, float]  # the columns of the `measurements` table that it has
    fits: dict[str, Fit]  # by circuit
    flags: tuple[str, ...]
    valid: bool = True  # the verdict on its step

    @property
    def sound(self) -> bool:
        """Whether it may enter a trend. A pulse's Ri may include part of Rt, if every pulse's does."""
        return self.valid and HARMLESS.issuperset(set(self.flags) - {"ri_upper_bound", "unresolved"})

    @property
    def repeatable(self) -> bool:
        """Whether it may calibrate the estimator, which needs no circuit and so accepts `nonlinear`."""
        return self.valid and HARMLESS.issuperset(set(self.flags) - {"nonlinear"})

    @property
    def trusted(self) -> dict[str, float]:
        """Its values, without the Rt and Cs of a pulse whose recovery does not determine them."""
        doubted = ("rt_ohm", "cs_f") if "unresolved" in self.flags else ()
        return {name: value for name, value in self.values.items() if name not in doubted}

    @property
    def resistance_ohm(self) -> float | None:
        return self.values.get("resistance_ohm", self.values.get("ri_ohm"))


def read_measured(
    connection: Connection, run_id: int, steps: Sequence[StepRecord]
) -> dict[int, StoredMeasurement]:
    """Those of these steps that have been analysed, by number."""
    fitted: dict[int, dict[str, Fit]] = defaultdict(dict)
    for fit in connection.execute(select(fits).filter_by(run=run_id).order_by(*fits.primary_key)):
        circuit = fitted[fit.step].setdefault(fit.model, Fit({}, fit.residual))
        circuit.parameters[fit.parameter] = Parameter(fit.value, fit.stderr, fit.determined)
    rows = {row.step: row for row in connection.execute(select(measurements).filter_by(run=run_id))}
    return {
        each.step: StoredMeasurement(
            each.step,
            each.kind,
            row.mode,
            each.soc,
            row.quantities,
            fitted[each.step],
            tuple(row.flags.split()),
            each.valid,
        )
        for each in steps
        if (row := rows.get(each.step))
    }


def read_spectra(connection: Connection, run_id: int) -> dict[int, Spectrum]:
    """By step."""
    query = select(*spectra.c["step", "frequency_hz", "real_ohm", "imag_ohm", "coherence"]).filter_by(
        run=run_id
    )
    found = {}
    for step, rows in groupby(connection.execute(query.order_by(*spectra.primary_key)), lambda row: row.step):
        _, frequency, real, imaginary, coherence = np.array([tuple(row) for row in rows], dtype=float).T
        found[step] = Spectrum(frequency, real + 1j * imaginary, coherence)
    return found
