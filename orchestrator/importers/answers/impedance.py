"""`analyze spectrum`, `fit`, `drt` and `trend`: impedance from a waveform, and what spectra show."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.analysis.aging import Aging, columns, follow_spectra, no_onset
from orchestrator.analysis.circuits import parse
from orchestrator.analysis.fit import fit as fit_circuit
from orchestrator.analysis.hum import near_mains
from orchestrator.analysis.kramers_kronig import Consistency, kramers_kronig
from orchestrator.analysis.measure import NOISY_COHERENCE
from orchestrator.analysis.quantities import MODEL_FREE
from orchestrator.analysis.recording import measure_recording
from orchestrator.analysis.relaxation import FEWEST_POINTS, relaxation_times
from orchestrator.analysis.spectrum import Measurement, Spectrum
from orchestrator.errors import BadInput
from orchestrator.importers.answers.flags import pairs
from orchestrator.importers.logs import read_log
from orchestrator.importers.printing import Answer, aligned
from orchestrator.importers.source import Hints
from orchestrator.importers.spectra import read_spectra_by_cycle, read_spectrum

POOR_FIT = 0.05
MAX_SPECTRA = 5000
FLAGS = {
    "clipped": "the current did not keep to its two levels. The impedance is from the current that flowed",
    "cut_short": "one clock has under two whole periods, and was left out",
    "hum": "a point lies on the mains and cannot be told from its hum. It is left out, or its coherence is 0",
    "kramers_kronig": "the spectrum fails the Kramers-Kronig check. The battery may have changed meanwhile",
    "no_signal": "the voltage did not answer one clock, which was left out",
    "noisy": "most points are noisy. Raise the amplitude, or record for longer",
    "nonlinear": "the voltage is not in proportion to the current, so do not trust the points. Lower the"
    " amplitude, and check the voltmeter's range",
}


def spectrum(path: Path, hints: Hints, frequencies_hz: Sequence[float] | None) -> Answer:
    log, source = read_log(path, hints)
    with source.blamed():
        found = measure_recording(log.time_s, log.voltage_v, log.current_a, frequencies_hz or None)
    assert found.spectrum is not None
    header = ["frequency_hz", "real_ohm", "imag_ohm", "magnitude_ohm", "phase_deg", "coherence"]
    hz, z, coherence = found.spectrum.frequency_hz, found.spectrum.impedance_ohm, found.spectrum.coherence
    rows = np.column_stack([hz, z.real, z.imag, np.abs(z), np.angle(z, deg=True), coherence]).tolist()
    source.notes += _doubts(found, found.spectrum)
    if np.ptp(log.voltage_v) > 0.2 * abs(log.voltage_v.mean()) > 0.2:
        source.notes.append("The voltage swings by over a fifth: no impedance describes so large a signal.")
    check = kramers_kronig(found.spectrum)
    data = {
        "points": [dict(zip(header, row, strict=True)) for row in rows],
        "flags": found.flags,
        "mains_hz": found.values.get("mains_hz"),
        "hum_v": found.values.get("hum_v"),
        "kramers_kronig": check and asdict(check),
        "source": asdict(source),
    }
    return Answer(data, aligned(header, rows), [source])


def _doubts(found: Measurement, points: Spectrum) -> Iterator[str]:
    yield from (f"Flagged {flag}: {FLAGS[flag]}." for flag in found.flags)
    if "mains_hz" in found.values:
        millivolts = 1e3 * found.values["hum_v"]
        yield f"Mains hum at {found.values['mains_hz']:g} Hz, of {millivolts:.2g} mV peak, was removed."
    if doubtful := int((points.coherence < NOISY_COHERENCE).sum()):
        count = len(points.coherence)
        yield f"Coherence is under {NOISY_COHERENCE} at {doubtful} of {count} points: do not trust those."
    if found.mode == "sine" and len(on_mains := points.frequency_hz[near_mains(points.frequency_hz)]):
        listed = ", ".join(f"{hz:.4g}" for hz in on_mains)
        yield f"A tone at {listed} Hz is at or near a multiple of 50 or 60 Hz. Mains hum can spoil it."


def fit(path: Path, hints: Hints, circuit: str, held: Sequence[str] | None, number: int | None) -> Answer:
    try:
        fixed = {name: float(value) for name, value in pairs(held, "--fix Cb=88400").items()}
    except ValueError:
        raise BadInput("--fix takes a plain number in Ω, F, H or s, as in --fix Cb=88400") from None
    frequency, impedance, source = read_spectrum(path, hints, number)
    measured = Spectrum(frequency, impedance, np.ones(len(frequency)))
    with source.blamed():
        found, check = fit_circuit(measured, circuit, fixed), kramers_kronig(measured)
    rows: list[list[str | float]] = [
        [
            name,
            p.value,
            float(f"{p.stderr:.2g}"),
            "held" if name in fixed else "undetermined: not sure to 5 %" * (not p.determined),
        ]
        for name, p in found.parameters.items()
    ]
    lines = [
        *aligned([circuit, "value", "stderr", ""], rows),
        f"Units: ohm, F, H and s. Residual: {100 * found.residual:.3g} % rms.",
        _consistency(check),
    ]
    if found.residual > max(POOR_FIT, 1.5 * check.noise if check else 0):
        lines[-2] += " The circuit does not describe this spectrum; try another --circuit."
    data = {"circuit": circuit, **asdict(found), "kramers_kronig": check and asdict(check)}
    return Answer(data | {"source": asdict(source)}, lines, [source])


def _consistency(check: Consistency | None) -> str:
    if check is None:
        return "Kramers-Kronig check: too few points to tell."
    if check.verdict == "too_noisy":
        return f"Kramers-Kronig check: too noisy to tell, with a residual of {100 * check.residual:.2g} %."
    verdict = "passed" if check.passed else "FAILED"
    return f"Kramers-Kronig check: {verdict}, with a distortion of {100 * check.distortion:.2g} %."


def drt(path: Path, hints: Hints, number: int | None) -> Answer:
    frequency, impedance, source = read_spectrum(path, hints, number)
    measured = Spectrum(frequency, impedance, np.ones(len(frequency)))
    if (found := relaxation_times(measured)) is None:
        raise source.refusal(
            f"relaxation times need {FEWEST_POINTS} frequencies or more, over a decade or more"
        )
    check = kramers_kronig(measured)
    rows = np.column_stack([found.tau_s, found.gamma_ohm]).tolist()
    lines = [
        *aligned(["tau_s", "gamma_ohm"], rows),
        "",
        *(f"Peak at {each.tau_s:.3g} s, of {each.resistance_ohm:.3g} ohm." for each in found.peaks),
        f"Series resistance: {found.series_ohm:.4g} ohm. Polarization: {found.polarization_ohm:.4g} ohm.",
        f"Residual: {100 * found.residual:.3g} % rms."
        + " No distribution describes this spectrum, so do not trust the peaks."
        * (found.residual > POOR_FIT),
        _consistency(check),
    ]
    data = {
        "points": [{"tau_s": tau_s, "gamma_ohm": gamma_ohm} for tau_s, gamma_ohm in rows],
        "peaks": [asdict(each) for each in found.peaks],
        "series_ohm": found.series_ohm,
        "polarization_ohm": found.polarization_ohm,
        "residual": found.residual,
        "kramers_kronig": check and asdict(check),
        "source": asdict(source),
    }
    return Answer(data, lines, [source])


def trend(path: Path, hints: Hints, cell: str | None, number: int | None, circuit: str | None) -> Answer:
    if circuit is not None:
        parse(circuit)
    spectra, source = read_spectra_by_cycle(path, hints, cell, number)
    if not 2 <= len(spectra) <= MAX_SPECTRA:
        raise source.refusal(
            f"a trend needs from 2 to {MAX_SPECTRA} spectra, and the file has {len(spectra)}"
        )
    aging = follow_spectra(spectra, circuit)
    cycles = [int(cycle) if cycle == int(cycle) else cycle for cycle in spectra]
    points = [
        _point(*each) for each in zip(cycles, spectra.values(), aging.values, aging.stderr, strict=True)
    ]
    if doubtful := [each["cycle"] for each in points if each["kramers_kronig"] in ("failed", "too_noisy")]:
        source.notes.append(
            f"{len(doubtful)} spectra do not pass the Kramers-Kronig check, the first at cycle {doubtful[0]}."
            " They were kept."
        )
    onset = aging.onset
    verdict = _verdict(aging, cycles)
    data = {
        "onset_cycle": cycles[onset.index] if onset and onset.confirmed else None,
        "suspected_cycle": cycles[onset.index] if onset and not onset.confirmed else None,
        "verdict": verdict,
        "circuit": aging.circuit,
        "band_hz": aging.band_hz,
        "points": points,
        "source": asdict(source),
    }
    names = [each.name for each in columns(aging.values)]
    rows = [[cycle, *map(values.get, names)] for cycle, values in zip(cycles, aging.values, strict=True)]
    fitted = (
        f"Circuit: {aging.circuit}; a dash is a value not known to 10 %."
        if aging.circuit
        else "No circuit fits."
    )
    return Answer(data, [*aligned(["cycle", *names], rows), "", fitted, verdict], [source])


def _point(
    cycle: float, spectrum: Spectrum, values: dict[str, float], stderr: dict[str, float]
) -> dict[str, Any]:
    check = kramers_kronig(spectrum)
    return {
        "cycle": cycle,
        **{name: value for name, value in values.items() if name in MODEL_FREE},
        "parameters": {name: {"value": values[name], "stderr": error} for name, error in stderr.items()},
        "kramers_kronig": check and check.verdict,
    }


def _verdict(aging: Aging, cycles: list[float]) -> str:
    if (onset := aging.onset) is None:
        return no_onset(aging.values)
    if onset.confirmed:
        return f"Failure sets in at cycle {cycles[onset.index]}: {onset.reason}."
    return (
        f"Failure may be setting in at cycle {cycles[onset.index]}: {onset.reason}."
        " The next spectrum will confirm or withdraw this."
    )
