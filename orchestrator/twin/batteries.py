"""Which simulated battery stands in for the one that a campaign describes."""

from dataclasses import replace

from orchestrator.model.program import Battery, Program
from orchestrator.twin.chemistry import Chemistry
from orchestrator.twin.lead_acid import LeadAcid
from orchestrator.twin.lithium_ion import LithiumIon
from orchestrator.twin.nimh import NickelMetalHydride

UNDER_LIMIT = 0.975  # a full battery's share of its overvoltage limit, if nothing else tells


def chemistry_of(battery: Battery) -> Chemistry:
    if battery.is_lithium:
        return LithiumIon(battery)
    return NickelMetalHydride(battery) if battery.chemistry == "nimh" else LeadAcid(battery)


def battery_of(program: Program) -> Battery:
    """The campaign's battery. If it states no charging voltage, and the usual one for its chemistry is
    over its limit, it gets the highest voltage that a step charges to."""
    battery, limit_v = program.battery, program.limits.overvoltage_v
    if battery.bulk_v or battery.float_v or chemistry_of(battery).rested(1.0)[0] < limit_v:
        return battery
    drives = [phase.drive for step in program.steps() for phase in step.phases if phase.drive]
    ceilings = [drive.ceiling_v for drive in drives if drive.ceiling_v]
    return replace(battery, bulk_v=max(ceilings, default=UNDER_LIMIT * limit_v))
