"""`analyze spectrum` and `analyze fit`: impedance from a waveform, and a circuit from a spectrum."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from orchestrator.analysis.fit import fit as fit_circuit
from orchestrator.analysis.kramers_kronig import kramers_kronig
from orchestrator.analysis.measure import NOISY_COHERENCE
from orchestrator.analysis.recording import spectrum_of_waveform
from orchestrator.analysis.spectrum import Spectrum
from orchestrator.errors import BadInput
from orchestrator.importers.answers.flags import pairs
from orchestrator.importers.logs import read_log
from orchestrator.importers.printing import Answer, aligned
from orchestrator.importers.source import Hints
from orchestrator.importers.spectra import read_spectrum


def spectrum(path: Path, hints: Hints, frequencies_hz: Sequence[float] | None) -> Answer:
    log, source = read_log(path, hints)
    with source.blamed():
        found = spectrum_of_waveform(log.time_s, log.voltage_v, log.current_a, frequencies_hz or None)
    header = ["frequency_hz", "real_ohm", "imag_ohm", "magnitude_ohm", "phase_deg", "coherence"]
    z = found.impedance_ohm
    columns = [found.frequency_hz, z.real, z.imag, np.abs(z), np.angle(z, deg=True), found.coherence]
    rows = np.column_stack(columns).tolist()
    if doubtful := int((found.coherence < NOISY_COHERENCE).sum()):
        source.notes.append(
            f"Coherence is under {NOISY_COHERENCE} at {doubtful} of {len(rows)} points: do not trust those."
        )
    if np.ptp(log.voltage_v) > 0.2 * abs(log.voltage_v.mean()) > 0.2:
        source.notes.append("The voltage swings by over a fifth: no impedance describes so large a signal.")
    points = [dict(zip(header, row, strict=True)) for row in rows]
    return Answer({"points": points, "source": asdict(source)}, aligned(header, rows), [source])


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
    advice = " The circuit does not describe this spectrum; try another --circuit." * (found.residual > 0.05)
    verdict = "too few points to tell"
    if check:
        verdict = (
            f"{'passed' if check.passed else 'FAILED'}, with a distortion of {100 * check.distortion:.2g} %"
        )
    lines = [
        *aligned([circuit, "value", "stderr", ""], rows),
        f"Units: ohm, F, H and s. Residual: {100 * found.residual:.3g} % rms.{advice}",
        f"Kramers-Kronig check: {verdict}.",
    ]
    data = {"circuit": circuit, **asdict(found), "kramers_kronig": check and asdict(check)}
    return Answer(data | {"source": asdict(source)}, lines, [source])
