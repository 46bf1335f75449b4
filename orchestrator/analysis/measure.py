"""From the captures of one step to its spectrum and figures. Poor data is flagged, never an error."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from orchestrator.analysis.kramers_kronig import kramers_kronig
from orchestrator.analysis.prbs import measure_prbs
from orchestrator.analysis.pulse import measure_pulse, measure_two_pulse
from orchestrator.analysis.sines import measure_sines
from orchestrator.analysis.spectrum import Measurement
from orchestrator.analysis.waveform import readable
from orchestrator.model.excitation import Capture, Prbs, Tones

METHODS = {
    "prbs": measure_prbs,
    "sine_sweep": measure_sines,
    "multitone": measure_sines,
    "pulse": measure_pulse,
    "two_pulse": measure_two_pulse,
}
NOISY_COHERENCE = 0.9
NOISY_TONES = 0.45  # the coherence of a sine that is 5 % wrong


def measure(kind: str, captures: Sequence[Capture]) -> Measurement:
    """`kind` is the step's word, a key of METHODS. Of two captures of one clock or tone, the last counts."""
    latest = list({_repeat_key(capture): capture for capture in captures}.values())
    clean = [_cleaned(capture) for capture in latest]
    with np.errstate(all="ignore"):
        found = METHODS[kind](clean)

    flags, values = set(found.flags), dict(found.values)
    if any(capture.overrange for capture in latest):
        flags.add("overrange")
    if any(
        len(after.time_s) < 0.99 * len(before.time_s) for before, after in zip(latest, clean, strict=True)
    ):
        flags.add("gaps")
    if found.spectrum:
        values["resistance_ohm"] = found.spectrum.impedance_ohm[-1].real
    if is_noisy(found):
        flags.add("noisy")
    if temperatures := [each.battery_degc for each in clean if each.battery_degc is not None]:
        degc = np.concatenate(temperatures)
        if np.isfinite(degc).any():
            values["battery_degc"] = degc[np.isfinite(degc)].mean()
    finite = {name: float(value) for name, value in values.items() if math.isfinite(value)}
    return Measurement(found.mode, found.spectrum, finite, tuple(sorted(flags)))


def is_noisy(found: Measurement) -> bool:
    least = NOISY_TONES if found.mode == "sine" else NOISY_COHERENCE
    return bool(found.spectrum and np.median(found.spectrum.coherence) < least)


def checked(found: Measurement) -> Measurement:
    """With a flag if the spectrum fails the Kramers-Kronig check, or is too noisy for it."""
    check = found.spectrum and kramers_kronig(found.spectrum)
    if not check or check.passed:
        return found
    if check.verdict == "too_noisy" and "nonlinear" in found.flags:  # that explains the scatter
        return found
    flag = "kramers_kronig" if check.verdict == "failed" else "noisy"
    return replace(found, flags=tuple(sorted({*found.flags, flag})))


def _repeat_key(capture: Capture) -> Hashable:
    """What stays the same when a capture is taken again, perhaps at a lower amplitude."""
    shape = capture.shape
    if isinstance(shape, Prbs):
        return shape.clock_hz
    return shape.frequencies_hz if isinstance(shape, Tones) else None


def _cleaned(capture: Capture) -> Capture:
    keep = readable(capture.time_s, capture.voltage_v, capture.current_a)
    degc = capture.battery_degc
    return replace(
        capture,
        time_s=capture.time_s[keep],
        voltage_v=capture.voltage_v[keep],
        current_a=capture.current_a[keep],
        battery_degc=degc[keep] if degc is not None and len(degc) == len(capture.time_s) else None,
    )
