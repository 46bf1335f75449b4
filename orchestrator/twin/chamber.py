"""The air round the batteries."""

from math import exp

ROOM_DEGC = 20.0
FLAT_OUT_DEGC = 150.0
CONTROLLED_S, COASTING_S, FLAT_OUT_S = 600.0, 2400.0, 3600.0  # time constants


class Chamber:
    """Set `setpoint_degc` to switch it on, and to None to switch it off. It heats and cools."""

    def __init__(self) -> None:
        self.degc = ROOM_DEGC
        self.mean_degc = ROOM_DEGC  # over the last step
        self.setpoint_degc: float | None = None

    def advance(self, seconds: float, faults: set[str]) -> None:
        if self.setpoint_degc is None or "heater_dead" in faults:
            target, lag_s = ROOM_DEGC, COASTING_S
        elif "heater_stuck" in faults:
            target, lag_s = FLAT_OUT_DEGC, FLAT_OUT_S
        else:
            target, lag_s = self.setpoint_degc, CONTROLLED_S
        before, self.degc = self.degc, target + (self.degc - target) * exp(-seconds / lag_s)
        self.mean_degc = 0.5 * (before + self.degc)
