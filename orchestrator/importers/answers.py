"""What each `analyze` command does: read the file, hand it to the analysis, and word the result."""

import math
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.analysis import ceraolo
from orchestrator.analysis.capacity import Log, directions, full_discharges, gaps, legs, peukert
from orchestrator.analysis.fade import forecast, sound
from orchestrator.analysis.fit import fit as fit_circuit
from orchestrator.analysis.kramers_kronig import kramers_kronig
from orchestrator.analysis.measure import NOISY_COHERENCE
from orchestrator.analysis.recording import spectrum_of_waveform
from orchestrator.analysis.spectrum import Spectrum
from orchestrator.errors import BadInput
from orchestrator.importers.capacities import read_capacities
from orchestrator.importers.columns import conversion
from orchestrator.importers.logs import read_log
from orchestrator.importers.printing import Answer, aligned
from orchestrator.importers.source import Hints, SourceFile
from orchestrator.importers.spectra import read_spectrum
from orchestrator.model.excitation import Floats


def hints(columns: Sequence[str] | None, units: Sequence[str] | None, positive: str | None = None) -> Hints:
    named, stated = _pairs(columns, "--column current=Ch2"), _pairs(units, "--unit current=mA")
    return Hints({q.lower(): named[q] for q in named}, {q.lower(): stated[q] for q in stated}, positive)


def _pairs(given: Sequence[str] | None, example: str) -> dict[str, str]:
    pairs = {}
    for text in given or []:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or name in pairs:
            raise BadInput(f"'{text}' must be a name, given once, with = and a value, as in {example}")
        pairs[name] = value
    return pairs


def capacity(path: Path, hints: Hints, rest_a: float | None) -> Answer:
    if rest_a is not None and not 0 <= rest_a < math.inf:
        raise BadInput("--rest-current must be a number of amperes, such as 0.05")
    log, source = read_log(path, hints)
    found = legs(log, rest_a)
    _note_doubts(log, directions(log, rest_a), source)
    discharges = [leg for leg in found if not leg.charging]
    full = full_discharges(found, margin=0.1)  # a fast discharge is run to a lower voltage
    exponent = peukert([leg.mean_current_a for leg in full], [leg.capacity_ah for leg in full])
    header = ["", "from h", "hours", "Ah", "Wh", "mean A", "lowest V", "highest V"]
    rows: list[list[str | float]] = [
        [
            "charge" if leg.charging else "discharge",
            *(round(leg.start_s / 3600, 3), leg.duration_s / 3600, leg.capacity_ah, leg.energy_wh),
            *(leg.mean_current_a, leg.lowest_v, leg.highest_v),
        ]
        for leg in found
    ]
    lines = aligned(header, rows) if rows else ["The log holds no charge and no discharge."]
    if exponent is not None:
        doubt = " Below 1, it shows something other than the rate, such as aging." * (exponent < 1)
        lines.append(f"Peukert exponent: {exponent:.3f}, if each discharge began from full.{doubt}")
    data = {
        "discharges": [asdict(leg) for leg in discharges],
        "charges": [asdict(leg) for leg in found if leg.charging],
        "peukert_exponent": exponent,
        "source": asdict(source),
    }
    return Answer(data, lines, [source])


def _note_doubts(log: Log, direction: Floats, source: SourceFile) -> None:
    step, size = np.diff(log.time_s), np.abs(log.current_a)
    if len(silent := gaps(log, direction)):
        source.notes.append(
            f"Gaps under current: {len(silent)}, of {step[silent].sum() / 3600:.3g} h in all, the first at"
            f" {log.time_s[silent[0]] / 3600:.4g} h. A gap counts as current only if the voltage carried on."
        )
    moved = np.minimum(size[:-1], size[1:]) * step / 3600
    resting = moved[(direction[:-1] == 0) & (direction[1:] == 0)].sum()
    if resting > 0.005 * moved.sum():
        source.notes.append(
            f"Up to {size[direction == 0].max():.3g} A was taken as rest, which leaves out {resting:.3g} Ah."
            " To change it: --rest-current."
        )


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
        fixed = {name: float(value) for name, value in _pairs(held, "--fix Cb=88400").items()}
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


def fade(path: Path, hints: Hints, limit: str) -> Answer:
    cycles, capacities, source = read_capacities(path, hints)
    if not sound(capacities).any():
        raise source.refusal("no capacity is above zero")
    first = float(capacities[sound(capacities)][0])
    limit_ah = _limit_ah(limit, first)
    if limit_ah >= capacities.max():
        raise source.refusal(
            f"--end-of-life {limit} is above every capacity, the largest being {capacities.max():.4g} Ah"
        )
    result = forecast(cycles, capacities, limit_ah)
    if result.ignored_cycles:
        shown = ", ".join(map(str, result.ignored_cycles[:20])) + ", ..." * (len(result.ignored_cycles) > 20)
        source.notes.append(f"Left out as unfinished tests (zero, or a lone deep dip): cycles {shown}.")
    lines = [
        result.verdict,
        f"Limit: {limit_ah:.5g} Ah, {100 * limit_ah / first:.3g} % of the first capacity ({first:.5g} Ah).",
        f"Knee: {'none' if result.knee_cycle is None else f'cycle {result.knee_cycle}'}.",
    ]
    if result.straight_line_cycle and not result.observed:
        lines.append(f"A straight line through all the cycles gives cycle {result.straight_line_cycle}.")
    data = {key: value for key, value in asdict(result).items() if key != "curve"}
    return Answer(data | {"end_of_life_ah": limit_ah, "source": asdict(source)}, lines, [source])


def _limit_ah(text: str, first_ah: float) -> float:
    if (match := re.fullmatch(r"\s*(\d*\.?\d+)\s*(\S+)\s*", text)) and (amount := float(match[1])):
        if match[2] == "%" and amount < 100:
            return first_ah * amount / 100
        if scale := conversion("capacity", match[2]):
            return amount * scale[0]
    raise BadInput(
        f"--end-of-life '{text}' must be a share of the first capacity, as 80%, or a capacity, as 1.4Ah"
    )


def identify(
    fitted: Sequence[Path], tested: Sequence[Path], hints: Hints, cells: int, degc: float, seed: int
) -> Answer:
    if not ceraolo.FREEZING_DEGC < degc <= 100:
        raise BadInput("--temperature must lie between -40 and 100 °C")
    read = [_discharge(path, hints, cells, degc) for path in [*fitted, *tested]]
    found = ceraolo.identify([discharge for discharge, _ in read[: len(fitted)]], seed)
    logs: list[dict[str, Any]] = [
        {
            "file": source.file,
            "mean_current_a": float(discharge.mean_a[-1]),
            "relative_error": ceraolo.relative_error(found.parameters, discharge),
            "source": asdict(source),
        }
        for discharge, source in read
    ]
    parameters = asdict(found.parameters)
    notes = {name: "undetermined" * (name in found.undetermined) for name in parameters}
    errors = [
        [
            "fitted" if k < len(fitted) else "test",
            log["mean_current_a"],
            round(100 * log["relative_error"], 3),
            log["file"],
        ]
        for k, log in enumerate(logs)
    ]
    lines = [
        *aligned(
            ["per cell", "value", ""], [[name, value, notes[name]] for name, value in parameters.items()]
        ),
        "",
        *aligned(["", "mean A", "voltage error %", "log"], errors),
    ]
    if len(fitted) == 1:
        lines.append(
            "One log fixes the model at its own current only. For other currents, fit several together."
        )
    data = {
        "parameters": parameters,
        "undetermined": found.undetermined,
        "relative_error": sum(log["relative_error"] for log in logs[: len(fitted)]) / len(fitted),
        "fitted": logs[: len(fitted)],
        "tested": logs[len(fitted) :],
    }
    return Answer(data, lines, [source for _, source in read])


def _discharge(path: Path, hints: Hints, cells: int, degc: float) -> tuple[ceraolo.DischargeLog, SourceFile]:
    log, source = read_log(path, hints, temperature=True)
    with source.blamed():
        discharge = ceraolo.discharge_of(log, cells, degc)
    if log.battery_degc is None:
        source.notes.append(f"The log has no temperature: took {degc:g} °C. To change it: --temperature.")
    if len(discharge.time_s) < len(log.time_s):
        start, end = discharge.time_s[[0, -1]] / 3600
        source.notes.append(
            f"Only the first full discharge and its rests were used: {start:.4g} h to {end:.4g} h."
        )
    return discharge, source
