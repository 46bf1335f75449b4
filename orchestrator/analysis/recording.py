"""The spectrum of a recording from elsewhere, whose excitation must be recognised from the current alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from orchestrator.analysis.hum import tones_on_hum
from orchestrator.analysis.kramers_kronig import kramers_kronig
from orchestrator.analysis.measure import checked, is_noisy
from orchestrator.analysis.recorded_prbs import of_prbs
from orchestrator.analysis.recorded_sines import FEWEST_SAMPLES, MAX_TONES, active, of_sum, of_sweep
from orchestrator.analysis.spectrum import Measurement
from orchestrator.analysis.waveform import coherence, readable
from orchestrator.errors import BadInput
from orchestrator.model.excitation import Floats


def measure_recording(
    time_s: ArrayLike,
    voltage_v: ArrayLike,
    current_a: ArrayLike,
    frequencies_hz: Sequence[float] | None = None,
) -> Measurement:
    """For a PRBS, or sines summed or one after another. Each row's voltage and current are of one instant.

    Positive current charges. With no frequencies given, those that the current excites are found.
    The result always has a spectrum, and the flags that a run would give it.
    """
    columns = [np.asarray(each, dtype=np.float64) for each in (time_s, voltage_v, current_a)]
    keep = readable(*columns)
    record = np.array([column[keep] for column in columns])
    if len(keep) < FEWEST_SAMPLES:
        raise BadInput(f"a spectrum needs {FEWEST_SAMPLES} samples or more, and there are {len(keep)}")
    for name, row in (("current", record[2]), ("voltage", record[1])):
        if np.ptp(row) == 0:
            raise BadInput(f"the {name} never changes, so there is no impedance to measure")
    record[0] -= record[0, 0]
    wanted = np.unique(np.asarray(() if frequencies_hz is None else frequencies_hz, dtype=np.float64))
    if not ((wanted > 0) & (wanted < np.inf)).all() or len(wanted) > MAX_TONES:
        raise BadInput(f"give at most {MAX_TONES} frequencies, each a positive number of hertz")
    with np.errstate(all="ignore"):
        found = of_prbs(record, wanted) or _of_sines(record, wanted)
        flags = {*found.flags, "noisy"} if is_noisy(found) else found.flags
        return _with_scatter(checked(replace(found, flags=tuple(sorted(flags)))))


def _of_sines(record: Floats, wanted: Floats) -> Measurement:
    spectrum = of_sweep(record, wanted) or of_sum(active(record), wanted)
    spoiled = tones_on_hum(spectrum)
    spectrum = replace(spectrum, coherence=spectrum.coherence * ~spoiled)
    return Measurement("sine", spectrum, flags=("hum",) if spoiled.any() else ())


def _with_scatter(found: Measurement) -> Measurement:
    """A nonlinear answer is alike in every period, so the coherence alone would call its points sound."""
    if "nonlinear" not in found.flags or found.spectrum is None:
        return found
    check = kramers_kronig(found.spectrum)
    most = coherence(np.asarray(check.noise)) if check else 0.0
    return replace(
        found, spectrum=replace(found.spectrum, coherence=np.minimum(found.spectrum.coherence, most))
    )
