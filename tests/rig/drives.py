"""Wanted outputs, as the engine would give them."""

from orchestrator.model.program import Drive, Firmware
from orchestrator.model.signals import Outputs


def charge(amps, volts, chamber=None, **more):
    return Outputs(Drive(amps, amps, ceiling_v=volts, **more), amps, volts, chamber)


def discharge(amps, cutoff_v=9.35, chamber=None, **more):
    return Outputs(Drive(-amps, -amps, cutoff_v=cutoff_v, **more), -amps, None, chamber)


def bulk(chamber=None):
    return charge(30, 14.4, chamber, compensation_v_per_k=-0.018)


def firmware(name="cycle_group", cycles=1, activation=1, recharge=True):
    program = Firmware(name, cycles, recharge)
    drive = Drive(-65, 30, ceiling_v=13.65, cutoff_v=10.0, compensation_v_per_k=-0.018, firmware=program)
    return Outputs(drive, 0.0, 13.65, None, activation)


RATINGS = (
    "bulk_charger: {current: 30 A, voltage: 14.4 V, compensation: -18 mV/degC}, "
    "external_load: {current: 65 A}"
)
