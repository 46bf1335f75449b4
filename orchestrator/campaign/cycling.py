"""The steps that charge, discharge, rest and heat a battery."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import Field, ValidatorFunctionWrapHandler, WrapValidator

from orchestrator.campaign.compile_context import LOAD_POLL_S, CompileContext, Mistake
from orchestrator.campaign.endings import OpenEnded, StepWord, lasting, step
from orchestrator.campaign.sections import ChargerSetting
from orchestrator.campaign.value_types import (
    Count,
    Current,
    Margin,
    Positive,
    Rate,
    Share,
    Temperature,
    Voltage,
)
from orchestrator.model.excitation import Load
from orchestrator.model.program import Condition, Firmware, Phase, Step
from orchestrator.parsing import units
from orchestrator.parsing.document import fold

FIRMWARE_BULK_S = 3 * 3600.0


def _or_off(written: Any, temperature: ValidatorFunctionWrapHandler) -> Any:
    return None if written is False or fold(written) == "off" else temperature(written or "")


class ChamberStep(OpenEnded):
    """Sets the chamber, at once or along a ramp, or switches it off. With `for` or `until` it then rests."""

    shorthand = "setpoint"
    setpoint: Annotated[Temperature | None, WrapValidator(_or_off)]
    ramp: Rate | None = None

    def build(self, context: CompileContext) -> Step:
        if self.ramp and self.setpoint is None:
            raise Mistake("a `ramp` needs a temperature to go to; give a `setpoint` other than `off`")
        phases = [self.phase(replace(context, chamber_degc=self.setpoint), None)] if self.ends else []
        return replace(
            step(*phases),
            chamber="off" if self.setpoint is None else self.setpoint,
            ramp_k_per_s=self.ramp or math.inf,
        )


class Soak(OpenEnded):
    """Waits for the battery to reach the chamber's set-point, then rests there."""

    shorthand = "for"
    setpoint: Temperature | None = None
    ramp: Rate | None = None
    within: Margin = 2.0

    def build(self, context: CompileContext) -> Step:
        if self.setpoint is None and context.chamber_degc is None:
            raise Mistake("the chamber is off, so there is nothing to soak at; give a `setpoint`")
        if self.ramp and self.setpoint is None:
            raise Mistake("a `ramp` needs a temperature to go to; give a `setpoint`")
        phases = [Phase(until=(Condition("off_setpoint", False, self.within),))]
        if self.for_:
            phases.append(Phase(until=(lasting(self.for_),)))
        soak = step(*phases, until=self.until.conditions())
        if self.setpoint is None:
            return soak
        return replace(soak, chamber=self.setpoint, ramp_k_per_s=self.ramp or math.inf)


class Rest(OpenEnded):
    """Leaves the battery on open circuit."""

    shorthand = "for"

    def build(self, context: CompileContext) -> Step:
        return step(self.phase(context, None))


class Wait(StepWord):
    """Rests until the operator resumes the run."""

    shorthand = "prompt"
    prompt: str = Field("Waiting for the operator", min_length=1, max_length=500)

    def build(self, context: CompileContext) -> Step:
        return replace(step(Phase()), prompt=self.prompt)


class _BatteryCharge(OpenEnded):
    shorthand = "for"
    current: Current | None = None
    voltage: Voltage | None = None

    def charge(self, context: CompileContext, charger: ChargerSetting | None, key: str) -> Step:
        amps = self.current or (charger and charger.current)
        volts = self.voltage or (charger and charger.voltage)
        if not amps or not volts:
            raise Mistake(f"add `{key}: {{current, voltage}}` to `battery`, or give both here")
        return step(self.phase(context, context.drive(amps, amps, ceiling_v=volts, compensated=True)))


class BulkCharge(_BatteryCharge):
    """Charges at the battery's bulk current, then at its temperature-compensated bulk voltage."""

    def build(self, context: CompileContext) -> Step:
        return self.charge(context, context.battery.bulk, "bulk")


class FloatCharge(_BatteryCharge):
    """Holds the battery's temperature-compensated float voltage."""

    def build(self, context: CompileContext) -> Step:
        return self.charge(context, context.battery.float_, "float")


class ChargeStep(OpenEnded):
    """Charges at a constant current or power; with `voltage`, it then holds that voltage."""

    current: Current | None = None
    power: Annotated[units.Watts, Positive] | None = None
    voltage: Voltage | None = None

    def build(self, context: CompileContext) -> Step:
        if self.current and not self.power:
            drive = context.drive(self.current, self.current, self.ends, ceiling_v=self.voltage)
            return step(self.phase(context, drive))
        if self.current or not self.power:
            raise Mistake("a charge takes exactly one of `current` and `power`")
        most_a = self.power / context.battery.end_of_discharge
        drive = context.drive(most_a, most_a, self.ends, Load(-self.power), self.voltage)
        least_a = min(self.power / (drive.ceiling_v or math.inf), most_a)
        return step(replace(self.phase(context, replace(drive, low_a=least_a)), poll_s=LOAD_POLL_S))


class Discharge(OpenEnded):
    """Discharges at a constant current, power or resistance; with `voltage`, CC-CV."""

    shorthand = "current"
    current: Current | None = None
    power: Annotated[units.Watts, Positive] | None = None
    resistance: Annotated[units.Ohms, Positive] | None = None
    voltage: Voltage | None = None

    def build(self, context: CompileContext) -> Step:
        if [self.current, self.power, self.resistance].count(None) != 2:
            raise Mistake("a discharge takes exactly one of `current`, `power` and `resistance`")
        anyway = () if self.voltage or self.until.voltage_below else (context.end_of_discharge,)
        ends = self.ends + anyway
        if self.current:
            drive = context.drive(-self.current, -self.current, ends, floor_v=self.voltage)
            return step(self.phase(context, drive, *anyway))
        if self.voltage:
            raise Mistake(
                "`voltage` goes with `current`; to end at a voltage, write `until: {voltage_below}`"
            )
        load = Load(self.power or 0.0, 1 / self.resistance if self.resistance else 0.0)
        low_a, high_a = sorted(load.current(0.0, volts) for volts in context.voltage_span(ends))
        phase = self.phase(context, context.drive(low_a, high_a, ends, load), *anyway)
        return step(replace(phase, poll_s=LOAD_POLL_S))


class CapacityCheck(OpenEnded):
    """Discharges to the end voltage, at C/20 by default. The charge drawn is the measured capacity."""

    shorthand = "current"
    current: Current | None = None

    def build(self, context: CompileContext) -> Step:
        amps = self.current or context.battery.capacity / 20
        anyway = () if self.until.voltage_below else (context.end_of_discharge,)
        phase = self.phase(context, context.drive(-amps, -amps, self.ends + anyway), *anyway)
        return replace(step(phase), measures_capacity=True)


class MarginTest(OpenEnded):
    """The battery carries `current` until it falls to `voltage`, where the charger would take over."""

    current: Current
    voltage: Voltage

    def build(self, context: CompileContext) -> Step:
        # A source that tapers at the floor only approaches it, so the test ends a hair above.
        reached = Condition("voltage", False, round(self.voltage * 1.001, 4))
        drive = context.drive(-self.current, -self.current, floor_v=self.voltage)
        return step(self.phase(context, drive, *(() if self.until.voltage_below else (reached,))))


class SetSoc(OpenEnded):
    """Discharges or charges to a share of the capacity last measured."""

    to: Share
    current: Current
    charge_current: Current | None = None

    def build(self, context: CompileContext) -> Step:
        if not context.has_charged:
            raise Mistake("the state of charge is counted from full; put a charge before `set_soc`")
        least, most = context.soc
        phases = []
        if most >= self.to:
            down = (Condition("soc", False, self.to), context.end_of_discharge)
            phases.append(Phase(context.drive(-self.current, -self.current, down), down))
        if least < self.to - 0.001 or not phases:
            amps = self.charge_current or self.current
            # A battery that takes no more charge might never reach the count.
            full = Condition("current", False, min(amps / 2, context.battery.capacity / 200))
            phases.append(Phase(context.drive(amps, amps), (Condition("soc", True, self.to - 0.001), full)))
        return step(*phases, until=self.ends)


class FirmwareProgram(StepWord):
    """Hands a cycle group or a capacity test to the cycler, which runs it without the PC."""

    program: Literal["cycle_group", "capacity_test"]
    current: Current
    end_voltage: Voltage | None = None
    cycles: Count = 1
    recharge: bool = True

    def build(self, context: CompileContext) -> Step:
        battery, is_test = context.battery, self.program == "capacity_test"
        if not battery.bulk or not battery.float_:
            raise Mistake("the cycler's programs need `bulk` and `float` under `battery`")
        if self.cycles > 1 if is_test else not self.recharge:
            raise Mistake("`cycles` goes with `cycle_group`, and `recharge` with `capacity_test`")
        drive = replace(
            context.drive(
                -self.current, battery.bulk.current, ceiling_v=battery.float_.voltage, compensated=True
            ),
            cutoff_v=self.end_voltage or battery.end_of_discharge,
            firmware=Firmware(self.program, self.cycles, self.recharge),
        )
        phases = [Phase(drive)]
        if self.recharge:  # reached only if the cycler loses its program during the last charge
            amps, volts = battery.bulk.current, battery.bulk.voltage
            bulk = context.drive(amps, amps, ceiling_v=volts, compensated=True)
            phases.append(Phase(bulk, (lasting(FIRMWARE_BULK_S),)))
        return replace(step(*phases), measures_capacity=is_test)
