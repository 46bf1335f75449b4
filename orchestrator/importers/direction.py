"""Which way a current flows, judged by the voltage."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from orchestrator.analysis.capacity import MOST_JUDGED, Log, directions


def positive_charges(voltage_v: NDArray[np.float64], current_a: NDArray[np.float64]) -> bool | None:
    """Whether positive current charges; None if the log does not show it.

    Two things tell: the voltage steps with the current, and it climbs while a charge lasts.
    """
    stride = 1 + len(current_a) // MOST_JUDGED
    voltage_v, current_a = voltage_v[::stride], current_a[::stride]
    peak, span = np.abs(current_a).max(), np.ptp(voltage_v)
    if peak == 0 or span == 0:
        return None
    current, voltage = current_a / peak, voltage_v / span
    held = np.where(np.abs(np.diff(current)) < 0.1, (current[:-1] + current[1:]) / 2, 0)
    climb = float(held @ np.diff(voltage))
    noise = np.median(np.abs(np.diff(voltage)))
    votes = {climb > 0} if abs(climb) > np.clip(6 * noise, 0.1, 0.9) else set()
    for lag in (4**k for k in range(12) if 4**k < len(current) / 2):  # a smooth waveform steps over many rows
        di, dv = current[lag:] - current[:-lag], voltage[lag:] - voltage[:-lag]
        di, dv = di[np.abs(di) > 0.25], dv[np.abs(di) > 0.25]
        if dv @ dv > 0.02**2 * len(dv) and abs(di @ dv) > 0.4 * np.sqrt((di @ di) * (dv @ dv)):
            votes.add(bool(di @ dv > 0))
            break
    return votes.pop() if len(votes) == 1 else None


def signs_of_unsigned(log: Log) -> NDArray[np.int8] | None:
    """1 or -1 for each row of a log whose current has no sign. None unless it shows both directions.

    The log is cut wherever the current or the voltage jumps, and each stretch is judged by its voltage.
    """
    voltage, span_v = log.voltage_v, float(np.ptp(log.voltage_v))
    if span_v <= 0.05 * abs(voltage.mean()):
        return None  # too small a swing for a charge and a discharge
    flowing = directions(log) != 0
    signs, proven = np.ones(len(voltage), np.int8), set()
    for start, end in pairwise(_jumps(log, flowing, span_v)):
        before, last = max(start - 1, 0), end - 1
        if flowing[start] and (trend := _lasting_trend(voltage[start:end], span_v)):
            proven.add(trend)
            signs[start:end] = trend
        elif flowing[before] and abs(log.current_a[last]) < 0.8 * abs(log.current_a[before]):
            signs[start:end] = signs[before]  # under a smaller current the voltage falls back, or is held
        else:
            signs[start:end] = 1 if voltage[last] > voltage[before] else -1
    return signs if len(proven) == 2 else None


def _jumps(log: Log, flowing: NDArray[np.bool_], span_v: float) -> list[int]:
    """The first row of each stretch, and the number of rows."""
    change = np.abs(np.diff(log.voltage_v))
    jumps = change > max(4 * np.median(change[:: 1 + len(change) // MOST_JUDGED]), 0.03 * span_v)
    size = np.abs(log.current_a)
    for one, other in ((size[:-1], size[1:]), (size[1:], size[:-1])):
        jumps |= flowing[1:] & (one > np.multiply(other, 1.25, out=change))
    jumps |= flowing[:-1] != flowing[1:]
    return [0, *(np.flatnonzero(jumps) + 1).tolist(), len(size)]


def _lasting_trend(voltage: NDArray[np.float64], span_v: float) -> int:
    """1 or -1 if the voltage travels far, and keeps going, as it does not when it only recovers."""
    if len(voltage) < 4:
        return 0
    travelled = voltage[-1] - voltage[0]
    # Only the rows up to its arrival count, since a constant-voltage tail may follow.
    arrival = int(np.argmax(np.abs(voltage - voltage[0]) >= 0.995 * abs(travelled)))
    later = (voltage[-1] - voltage[arrival // 2]) / travelled if travelled else 0
    return int(np.sign(travelled)) if abs(travelled) > 0.2 * span_v and later > 0.15 else 0
