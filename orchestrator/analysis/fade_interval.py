"""The 90 % interval of the cycles that a battery has left.

A trend knows only the aging that it has seen, and many cells later bend down at a knee. So the near end of
the trend's own interval is brought forward by as much as real cells needed. Its far end needed no change.
tests/analysis/calibrate_fade.py finds the constants.
"""

import math
from dataclasses import dataclass

import numpy as np

from orchestrator.analysis.fade_trend import FadeTrend


@dataclass(frozen=True)
class CyclesLeft:
    likely: float
    fewest: float
    most: float  # infinite if the fade may stop


@dataclass(frozen=True)
class Allowances:
    faster: float  # the fade to come may be this many times as fast as the trend's
    knee: float  # and on top of that, a knee may use up all the margin in 1/knee of the battery's age


# Fitted to 132 lithium-ion cells, measured by J. Zhu et al. (2022), doi:10.5281/zenodo.6405084, and by
# K. A. Severson, P. M. Attia et al. (2019), Nature Energy 4, 383.
CALIBRATED = Allowances(faster=1.8, knee=1.4)


def cycles_left(trend: FadeTrend, limit_ah: float) -> CyclesLeft | None:
    """By the trend alone. Paths that never reach the limit are set aside; None if that is most of them."""
    left = trend.cycles_left(limit_ah)
    ending = left[np.isfinite(left)]
    if len(ending) < len(left) / 2:
        return None
    likely, fewest, most = np.quantile(ending, (0.5, 0.05, 0.95)).tolist()
    return CyclesLeft(likely, fewest, most if len(ending) > 0.75 * len(left) else math.inf)


def widened(left: CyclesLeft, age: float, allowances: Allowances) -> CyclesLeft:
    """`age` is in cycles. Rates of loss add, and so do the reciprocals of the cycles left."""
    fewest = left.likely / (allowances.faster + allowances.knee * left.likely / age)
    return CyclesLeft(left.likely, min(left.fewest, fewest), left.most)
