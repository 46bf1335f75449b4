"""From a rig file's entry and its profile to a device."""

from orchestrator.errors import BadInput, Problem
from orchestrator.rig.protocols import Device
from orchestrator.rig.visa.options import VisaOptions

__all__ = ["VisaOptions", "make"]


def make(name: str, options: VisaOptions, profile_text: str, profile_name: str) -> Device:
    """Does no I/O. Raises BadInput."""
    raise BadInput(Problem(profile_name, 0, "no VISA driver reads this profile yet"))
