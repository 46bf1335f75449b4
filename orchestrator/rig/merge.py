"""One Reading from what each of a channel's devices measured."""

import math
from collections.abc import Mapping

from orchestrator.model.signals import Reading, Sensor
from orchestrator.rig.inputs import Input
from orchestrator.rig.instrument import Instrument
from orchestrator.rig.protocols import DeviceReading
from orchestrator.rig.wiring import Wiring

GAIN_ERROR = 0.02  # by which two sound ammeters may differ
NO_BATTERY_V = 0.5  # a voltmeter that reads less is not on a battery
IDLE = DeviceReading()

Readings = Mapping[Instrument, DeviceReading]  # of the devices that answered


class Merger:
    """It works out once which device gives what, because `merge` runs at every poll."""

    def __init__(self, wiring: Wiring) -> None:
        self._voltmeter = wiring.main("voltage_v")
        self._battery = wiring.main("battery_degc")
        self._chamber = wiring.main("chamber_degc")
        self._others = wiring.other_inputs
        self._ammeters = [each for each in wiring.wired if each.has_ammeter]
        self._idle_ammeters = [each for each in wiring.ammeters if each in wiring.fixed]
        self._lead_ohm = wiring.lead_ohm
        self._off_battery_when_idle: set[Instrument] = set()

    def merge(self, readings: Readings, active: Instrument | None, permitted: bool = True) -> Reading:
        """`active` is the source that is on. `permitted` is false while a permit relay is open."""
        ammeters = {}
        for each in self._ammeters:
            if each in readings and (amps := readings[each].current_a) is not None:
                ammeters[each.name] = amps
        current_a, ammeter = self._current(ammeters, readings, active)
        voltage_v = self._value(self._voltmeter, readings, active, current_a)
        sensors: dict[Sensor, float] = {}
        for other in self._others:
            value = self._value(other, readings, active, current_a)
            if value is not None and self._is_on_battery(other, value, voltage_v, active, permitted):
                sensors[other.sensor] = value
        estop, phase, alarms, drifts = False, "", [], []
        for reading in readings.values():
            estop, phase = estop or reading.estop, phase or reading.firmware_phase
            if reading.alarm:
                alarms.append(reading.alarm)
            if reading.drifted:
                drifts.append(reading.drifted)
        driving = readings.get(active, IDLE) if active else IDLE
        return Reading(
            voltage_v=math.nan if voltage_v is None else voltage_v,
            current_a=current_a,
            battery_degc=self._battery.value(readings) if self._battery else None,
            chamber_degc=self._chamber.value(readings) if self._chamber else None,
            estop=estop,
            alarm="; ".join(alarms),
            cut_off=driving.cut_off,
            drifted="; ".join(drifts),
            capture=driving.capture,
            firmware_phase=phase,
            sensors=sensors,
            ammeters=ammeters,
            ammeter=ammeter,
            source_v=driving.voltage_v,
        )

    def _value(
        self, each: Input | None, readings: Readings, active: Instrument | None, current_a: float
    ) -> float | None:
        """A voltage is taken back to the battery's terminals, if the rig file gives the leads' resistance."""
        if each is None or (value := each.value(readings)) is None:
            return None
        if self._lead_ohm and each.is_own_voltmeter and math.isfinite(current_a):
            leads_carry_it = each.instrument is active or not each.instrument.has_own_leads
            if leads_carry_it:
                return value - current_a * self._lead_ohm.get(each.instrument.name, 0.0)
        return value

    def _is_on_battery(
        self, each: Input, value: float, battery_v: float | None, active: Instrument | None, permitted: bool
    ) -> bool:
        """False for the voltmeter of an idle source that a contactor, relay or diode has cut off."""
        source = each.instrument
        if not each.is_own_voltmeter or source is active or not source.has_own_leads:
            return True
        if not permitted:
            return False
        # This is remembered, because next time its output capacitor may take a while to reach zero.
        if abs(value) < NO_BATTERY_V and (battery_v or 0.0) > 2 * NO_BATTERY_V:
            self._off_battery_when_idle.add(source)
        return source not in self._off_battery_when_idle

    def _current(
        self, ammeters: Mapping[str, float], readings: Readings, active: Instrument | None
    ) -> tuple[float, str]:
        """The battery's current, and the ammeter that gave it.

        A shunt sees every source, coarsely. A source's own ammeter sees only that source, finely.
        """
        shunt, fine_a, counted = None, 0.0, []
        for each in self._ammeters:
            if (amps := ammeters.get(each.name)) is None:
                continue
            if shunt is None and each.is_shunt:
                shunt = each
            elif each is active or not abs(amps) <= each.device.current_noise_a:  # NaN counts too
                fine_a += amps
                counted.append(each.name)
        fine = fine_a, counted[0] if len(counted) == 1 else ""
        if shunt is None:
            nobody_answered = self._idle_ammeters and not ammeters
            return (math.nan, "") if nobody_answered or (active and active not in readings) else fine
        coarse_a, shunt_noise_a = ammeters[shunt.name], shunt.device.current_noise_a
        if active and active.name in ammeters and active.device.current_noise_a < shunt_noise_a:
            allowed_a = shunt_noise_a + active.device.current_noise_a + GAIN_ERROR * abs(fine_a)
            if abs(coarse_a - fine_a) <= allowed_a:
                return fine
        return coarse_a, shunt.name
