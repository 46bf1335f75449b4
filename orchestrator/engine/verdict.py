"""Whether a step's result can be used.

A step is valid if it did what was asked, from the state that it assumes, and ended for the reason intended.
Only valid results steer the run or enter a trend. The others are stored too, with a flag and the reason.
"""

import math
from typing import NamedTuple

from orchestrator.engine.rules.sensors import BATTERY_RANGE_DEGC
from orchestrator.engine.state import Progress, State
from orchestrator.model.program import Battery, Phase, Step

UNSEEN = 0.01  # a capacity that may be out by more than this share is not valid
NOT_FULL = 0.03  # nor is one that began this share of the capacity short of full
UNDELIVERED = 0.5  # the share of a step's time for which its current may be wrong
LONG_PAUSE_S = 3600.0  # a battery that rests for longer in mid-check recovers, and gives more
TEMPERATURE_CHANGE_K = 10.0  # during a pause
STEEPEST_END = 0.25  # the share by which the voltage may fall in the last poll of a real discharge
OVERRUN, OVERRUN_S = 1.5, 0.01  # a timed current may last this many times as long as asked, plus this

REACHED_END_VOLTAGE = ("voltage_below", "device_cutoff", "undervoltage", "firmware")
NIMH_FULL = ("voltage_drop", "dt_dt_above")
AT_FULL_VOLTAGE = 0.98  # of the battery's charging voltage
TAPERED_C_RATE = 0.2
REFILLED = 0.25  # a timed charge that returns less than this share of what was taken out is only a pulse
UNKNOWN_SHORTFALL = 0.1  # the share that is taken to be missing after a charge that did not finish


class Doubt(NamedTuple):
    flag: str
    reason: str
    fault: bool = True  # the rig caused it, and not the campaign or the operator


def doubt(step: Step, progress: Progress, ended_by: str, battery: Battery, state: State) -> Doubt | None:
    """Why a step that has just ended is not valid, if it is not."""
    if "cut_short" in progress.flags:
        return Doubt("cut_short", f"it was ended before it was done (by {ended_by})", fault=False)
    if "overran" in progress.flags:
        return Doubt("overran", "it lasted far longer than asked, because the rig cannot switch so quickly")
    if progress.undelivered_s > UNDELIVERED * progress.duration_s:
        return Doubt("not_delivered", "for most of the step, the current was not the one commanded")
    if "temperature_changed" in progress.flags:
        return Doubt("temperature_changed", "the battery's temperature changed while the step was held up")
    if is_capacity_check(step, progress):
        capacity_ah = state.capacity_ah or battery.capacity_ah
        return _doubt_of_end(step, progress, ended_by, state.voltage_v) or _doubt_of_capacity(
            progress, capacity_ah
        )
    return None


def is_capacity_check(step: Step, progress: Progress) -> bool:
    return step.measures_capacity and progress.firmware_phase in ("", "discharge")


def _doubt_of_end(step: Step, progress: Progress, ended_by: str, last_v: float) -> Doubt | None:
    """Whether a capacity check really emptied the battery."""
    if "sensor_fault" in progress.flags:
        return Doubt("sensor_fault", "the voltmeter could not be trusted during the check")
    if progress.unseen_ah > UNSEEN * progress.discharge_ah:
        return Doubt("gap", f"up to {progress.unseen_ah:.3g} Ah moved while nothing was measured")
    if ended_by == "cell_voltage_below" or ended_by.endswith("_v_below"):
        return None  # at its weakest cell, so the whole battery may be far above its cut-off
    if ended_by not in REACHED_END_VOLTAGE:
        return Doubt("ended_early", f"it ended on `{ended_by}`, before the end voltage", fault=False)
    if ended_by == "device_cutoff" and not progress.loaded_v:
        return Doubt("not_delivered", "the load stopped at once: the battery is too weak for it")
    drive = step.phases[0].drive
    if progress.loaded_v > min((drive and drive.cutoff_v) or math.inf, last_v) * (1 + STEEPEST_END):
        return Doubt("ended_early", f"it stopped abruptly from {progress.loaded_v:.2f} V")
    return None


def _doubt_of_capacity(progress: Progress, capacity_ah: float) -> Doubt | None:
    if progress.unfilled_ah > NOT_FULL * capacity_ah:
        return Doubt("not_full", "the battery was not fully charged when the check began", fault=False)
    if progress.held_up_s > LONG_PAUSE_S:
        return Doubt("long_pause", f"the battery rested for {progress.held_up_s / 3600:.1f} h in mid-check")
    return None


def overran(phase: Phase, lasted_s: float) -> bool:
    asked_s = min((end.value for end in phase.until if end.quantity == "time"), default=math.inf)
    return lasted_s > OVERRUN * asked_s + OVERRUN_S


def temperature_changed(step: Step, before_degc: float | None, after_degc: float | None) -> bool:
    """Over a pause in a step that measures something, as when another channel has had the chamber."""
    low, high = BATTERY_RANGE_DEGC  # the pause may have been for a failed thermometer
    if before_degc is None or after_degc is None or not low < before_degc < high:
        return False
    measures = step.measures_capacity or any(phase.record_s is not None for phase in step.phases)
    return measures and abs(after_degc - before_degc) > TEMPERATURE_CHANGE_K


def update_fullness(step: Step, progress: Progress, ended_by: str, battery: Battery, state: State) -> None:
    """Note what a step that has just ended shows about how full the battery is."""
    if step.prompt:
        state.unfilled_ah = 0.0  # the operator may have charged the battery, or changed it
    drive = step.phases[min(progress.phase, len(step.phases) - 1)].drive if step.phases else None
    if (
        drive is None
        or not drive.is_continuous
        or drive.high_a <= 0
        or progress.discharge_ah > progress.charge_ah
    ):
        return
    full_v = battery.float_v or battery.bulk_v or drive.ceiling_v or 0.0
    to_full_voltage = (drive.ceiling_v or 0.0) >= AT_FULL_VOLTAGE * full_v
    tapered = progress.tapered_a <= min(TAPERED_C_RATE * battery.capacity_ah, drive.high_a / 2)
    filled = ended_by in NIMH_FULL or (to_full_voltage and (tapered or ended_by == "current_below"))
    if filled and "not_delivered" not in progress.flags:
        state.depth_ah = state.unfilled_ah = 0.0  # so that errors of counting do not add up over months
    elif step.kind == "set_soc" or ended_by == "charge":
        return  # it was meant to stop part of the way, and the count says where
    elif progress.reason:
        state.unfilled_ah = max(state.unfilled_ah, UNKNOWN_SHORTFALL * battery.capacity_ah)
    elif progress.charge_ah >= REFILLED * progress.unfilled_ah:
        state.unfilled_ah = 0.0
