"""How closely, and how soon, a device must show a setting that it was given."""

from typing import Annotated, Self

from pydantic import Field

from orchestrator.parsing.document import Strict
from orchestrator.parsing.units import Amps, Seconds, Volts

READ_BACK_S = 3.0  # for which a setting is asked for again, unless `settle` is longer
COARSE_V, COARSE_A = 0.05, 0.025  # the steps of a cheap digital-to-analogue converter
COARSEST_STEPS = 256  # from zero to full scale

Settle = Annotated[Seconds, Field(ge=0, le=120)]


def read_back_s(settle_s: float) -> float:
    return max(READ_BACK_S, settle_s)


class Resolution(Strict):
    """The steps in which a source sets its levels. A step that is not stated is taken to be coarse."""

    voltage: Volts = Field(default=0.001, gt=0)
    current: Amps = Field(default=0.001, gt=0)

    def overridden_by(self, other: "Resolution | None") -> Self:
        stated = other.model_fields_set if other else ()
        return self.model_copy(update={key: getattr(other, key) for key in stated})

    def tolerance_v(self, volts: float) -> float:
        """By how much this voltage may differ when it is read back."""
        if "voltage" in self.model_fields_set:
            return 0.99 * self.voltage
        return COARSE_V + 0.005 * abs(volts)

    def tolerance_a(self, peak_a: float, full_scale_a: float) -> float:
        """The same for any current of a step whose largest current is `peak_a`."""
        if "current" in self.model_fields_set:
            return 0.99 * self.current
        step_a = max(COARSE_A, min(full_scale_a / COARSEST_STEPS, peak_a / 4))
        # However small the current, neither none at all nor twice as much passes for rounding.
        return min(step_a + 0.005 * peak_a, 0.75 * peak_a)
