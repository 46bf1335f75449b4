"""The ordinary flaws of honest instruments. None of them is a fault, so a run must go on through all."""

from dataclasses import dataclass
from random import Random
from typing import Self

ABSENT = 0.25  # the chance that `draw` leaves out any one flaw


@dataclass(frozen=True)
class Flaws:
    """Zero means that the flaw is absent. Sizes are shares, so that they suit any battery and instrument.

    A share of the voltage is one of the battery's nominal voltage. A share of the current is one of 1C.
    """

    # Every meter. With no current, an ammeter never reads more than its profile's `current_noise`.
    voltage_noise: float = 0.0  # rms, share of the voltage
    current_noise: float = 0.0  # rms, share of the current
    temperature_noise_k: float = 0.0  # rms
    voltage_step: float = 0.0  # of a coarse meter, share of the voltage
    current_step: float = 0.0  # share of the current
    temperature_step_k: float = 0.0
    ammeter_offset: float = 0.0  # signed, share of the profile's `current_noise`
    thermometer_offset_k: float = 0.0  # each thermometer is wrong by up to this, either way
    meter_lag_s: float = 0.0  # a meter repeats its last reading for this long
    wild_every: int = 0  # readings of one device, on average, from one wild sample to the next

    # Every link: about how many requests come before the first such reply. Later ones are ever rarer.
    lost_after: int = 0
    late_after: int = 0
    garbled_after: int = 0
    busy_after: int = 0  # Modbus exception 6

    # Modbus sources, and the EA PSB.
    readback_lag_s: float = 0.0  # a written register reads as before for this long

    # Programmable Modbus chargers.
    voltage_dac_step: float = 0.0  # share of the voltage
    current_dac_step: float = 0.0  # share of full current, which is 1C or the charger's most if that is less
    soft_start_s: float = 0.0
    lead_drop: float = 0.0  # share of the voltage that the leads drop at full current, with no remote sense

    # Loads with a user's profile.
    knee: float = 0.0  # share of its cut-off voltage; the battery falls this last part in an instant

    @classmethod
    def draw(cls, seed: int) -> Self:
        """One rig's flaws. The same seed gives the same flaws."""
        random = Random(f"flaws {seed}")

        def size(least: float, most: float) -> float:
            drawn = random.uniform(least, most)
            return 0.0 if random.random() < ABSENT else drawn

        return cls(
            voltage_noise=size(2e-5, 5e-4),
            current_noise=size(2e-5, 1e-3),
            temperature_noise_k=size(0.01, 0.15),
            voltage_step=size(1e-4, 2e-3),
            current_step=size(2e-5, 5e-4),
            temperature_step_k=size(0.05, 0.5),
            ammeter_offset=size(-0.75, 0.75),
            thermometer_offset_k=size(0.1, 0.5),
            meter_lag_s=size(0.05, 0.9),
            wild_every=round(size(100, 3000)),
            lost_after=round(size(100, 5000)),
            late_after=round(size(100, 5000)),
            garbled_after=round(size(100, 5000)),
            busy_after=round(size(50, 2000)),
            readback_lag_s=size(0.02, 0.6),
            voltage_dac_step=size(2e-4, 4e-3),
            current_dac_step=size(2e-4, 5e-3),
            soft_start_s=size(0.5, 8.0),
            lead_drop=size(0.005, 0.06),
            knee=size(0.005, 0.05),
        )


IDEAL = Flaws()
