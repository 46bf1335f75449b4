"""A battery's impedance against frequency, and the result of one impedance or pulse step."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from orchestrator.model.excitation import Floats

Complexes = NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A negative imaginary part is capacitive. Measured spectra are in order of rising frequency."""

    frequency_hz: Floats
    impedance_ohm: Complexes
    coherence: Floats  # 1 where the current explains all of the voltage, 0 where it explains none

    def usable(self) -> tuple[Floats, Complexes]:
        """Frequency and impedance of the points that can be fitted, in order of rising frequency."""
        frequency = np.asarray(self.frequency_hz, dtype=np.float64)
        impedance = np.asarray(self.impedance_ohm, dtype=np.complex128)
        size = np.abs(impedance)
        keep = np.flatnonzero((frequency > 1e-15) & (frequency < 1e15) & (size > 1e-15) & (size < 1e15))
        keep = keep[np.argsort(frequency[keep], kind="stable")]
        return frequency[keep], impedance[keep]


@dataclass(frozen=True, eq=False)
class Measurement:
    """Values are finite and named with their unit; one that the data does not give is absent."""

    mode: str  # "discharge", "charge", "bipolar", "sine" or "pulse"; "prbs" for a PRBS in a file
    spectrum: Spectrum | None = None
    values: dict[str, float] = field(default_factory=dict)
    flags: tuple[str, ...] = ()
