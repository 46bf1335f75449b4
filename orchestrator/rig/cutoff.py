"""Judges whether a load that is found off has stopped at its cut-off voltage. No I/O.

Most loads do not say why they went off, and the battery has recovered by the next poll. The evidence
is therefore the last few voltages that were seen under load.
"""

import math
from collections import deque

NEAR, FAR = 0.05, 0.10  # shares of the cut-off voltage
KNEE_POLLS = 20  # a battery that falls this fast is at the knee of its curve, where it falls ever faster
IMPOSSIBLE_BELOW = 0.9  # of the cut-off voltage; a load that is still on cannot have seen less
HEAVIER = 1.5  # the voltages under one load say nothing about a load this many times larger


class CutOffJudge:
    def __init__(self) -> None:
        self._recent = deque[float](maxlen=4)
        self._first_v = self._amps = self._cutoff_v = 0.0
        self._interrupted = self._resumed = False

    def switched_on(self) -> None:
        """The voltages are kept only if a discharge goes on after a stop that was no cut-off."""
        if not self._interrupted:
            self._recent.clear()
        self._resumed, self._interrupted = self._interrupted, False

    def set_to(self, amps: float, cutoff_v: float) -> None:
        if amps > HEAVIER * self._amps:
            self._recent.clear()
        self._amps, self._cutoff_v = amps, cutoff_v

    def saw(self, volts: float) -> None:
        """A voltage that was read while the load was on."""
        if IMPOSSIBLE_BELOW * self._cutoff_v <= volts < math.inf:
            if not self._recent:
                self._first_v = volts
            self._recent.append(volts)

    def explains_stop(self) -> bool:
        """To be asked when the load is off, and all its settings are intact."""
        weak_battery = not self._recent  # it fell to the cut-off before the first poll
        reached = weak_battery or self._was_near() or self._was_falling_fast()
        self._interrupted = not reached
        return reached

    @property
    def _left_v(self) -> float:
        return min(self._recent) - self._cutoff_v

    def _was_near(self) -> bool:
        """Between NEAR and FAR, it must have come at least half of the way, or have stopped before."""
        fallen_v = math.inf if self._resumed else self._first_v - min(self._recent)
        return self._left_v <= min(max(fallen_v, NEAR * self._cutoff_v), FAR * self._cutoff_v)

    def _was_falling_fast(self) -> bool:
        """The highest voltage is left out, since it may be a wild sample."""
        volts = sorted(self._recent)[:-1]
        return len(volts) > 1 and self._left_v <= KNEE_POLLS * (volts[-1] - volts[0]) / (len(volts) - 1)
