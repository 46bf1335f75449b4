"""The cycler's own programs, as a pure state machine.

    run = start(Firmware("cycle_group", cycles=10), end_v=9.99)
    run = advance(run, seconds, cell.voltage_v)  # from a tick of the world

Whoever holds the relays then makes them follow `run.bulk`, `run.floating`, `run.load` and `run.chamber`.
A cycle group goes (charge, discharge) × cycles, recharge, done. A capacity test goes discharge, recharge,
done. Either leaves out the recharge if asked to, and then ends with the battery open-circuit.
"""

from typing import NamedTuple

from orchestrator.campaign.cycling import FIRMWARE_BULK_S
from orchestrator.model.program import Firmware

HELD_S = 10.0  # under the end voltage for this long ends a discharge
AT_ONCE = 9.35 / 9.99  # so does one reading under this fraction of it


class FirmwareRun(NamedTuple):
    """A program in progress. `Run(*list(run))` brings it back from JSON."""

    name: str
    phase: str  # "charge", "discharge", "recharge" or "done"
    cycles_left: int  # discharges still to finish
    end_v: float
    recharge: bool
    phase_s: float = 0.0
    low_s: float = 0.0

    @property
    def bulk(self) -> bool:
        return self.phase in ("charge", "recharge")

    @property
    def floating(self) -> bool:
        """The AC relay is closed, so the cycler's own charger is on, beside the bulk charger or alone."""
        return self.bulk or (self.phase == "done" and self.recharge)

    @property
    def load(self) -> bool:
        return self.phase == "discharge"

    @property
    def chamber(self) -> bool:
        return self.name == "cycle_group" and self.phase in ("charge", "discharge")


def start(program: Firmware, end_v: float) -> FirmwareRun:
    if program.name == "cycle_group":
        return FirmwareRun(program.name, "charge", program.cycles, end_v, program.recharge)
    return FirmwareRun(program.name, "discharge", 1, end_v, program.recharge)


def advance(run: FirmwareRun, seconds: float, voltage_v: float) -> FirmwareRun:
    """The run after `seconds`, at the end of which the battery is at `voltage_v`."""
    low_s = run.low_s + seconds if run.load and voltage_v <= run.end_v else 0.0
    if run.load and (low_s >= HELD_S or voltage_v <= AT_ONCE * run.end_v):
        left = run.cycles_left - 1
        phase = "charge" if left > 0 else "recharge" if run.recharge else "done"
        return run._replace(phase=phase, cycles_left=left, phase_s=0.0, low_s=0.0)
    if run.bulk and run.phase_s + seconds >= FIRMWARE_BULK_S:
        return run._replace(phase="discharge" if run.phase == "charge" else "done", phase_s=0.0)
    return run._replace(phase_s=run.phase_s + seconds, low_s=low_s)
