"""One battery's instruments, made to behave as one."""

import math
from collections.abc import Callable
from functools import partial

from orchestrator.model.program import Drive
from orchestrator.model.signals import Capabilities, Outputs, Reading
from orchestrator.rig.arbiter import Arbiter
from orchestrator.rig.instrument import Instrument, switch_off
from orchestrator.rig.merge import merge
from orchestrator.rig.modbus.device import ModbusDevice
from orchestrator.rig.protocols import DeviceError, Identity
from orchestrator.rig.routing import Leg, Route, Taper
from orchestrator.rig.wiring import Wiring, describe

Jobs = dict[str, Callable[[], object]]


class WiredBench:
    """It writes only what changes, and trusts nothing after a failure or a drift."""

    def __init__(self, wiring: Wiring, arbiter: Arbiter) -> None:
        self._wiring, self._arbiter, self._name = wiring, arbiter, wiring.channel
        self._fixed = wiring.fixed
        self.capabilities = Capabilities(
            plays_sequences=any(each.plays for each in wiring.instruments),
            current_noise_a=max(each.device.current_noise_a for each in wiring.instruments),
            power_up_a=sum(
                each.device.profile.power_up_current
                for each in wiring.fixed
                if isinstance(each.device, ModbusDevice)
            ),
        )
        self._heater = next(
            (i for i in self._fixed if wiring.chamber and wiring.chamber.device is i.device), None
        )
        self._returns = {each: each.returns for each in wiring.instruments}
        self._voltage_v = 0.0
        self._routed: tuple[Drive, Route] | None = None
        self._leg: Leg | None = None  # on the battery now
        self._delivered: Outputs | None = None  # to that leg
        self._taper: Taper | None = None
        self._borrowed: Instrument | None = None  # the source whose relay to this battery may be closed
        self._sources_known = False
        self._heat: float | None = math.nan  # as last set; NaN equals nothing, so it stands for unknown
        self._following = False  # `safe` left the cycler's program running

    def identify(self) -> dict[str, Identity]:
        return {each.name: each.identify() for each in self._wiring.instruments}

    def read(self) -> Reading:
        everything = {}
        for each in (*self._fixed, self._borrowed) if self._borrowed else self._fixed:
            everything[each] = each.use(each.device.read)
        for each, measured in everything.items():
            if self._returns[each] != each.returns:
                self._returns[each] = each.returns
                measured.drifted = measured.drifted or f"{each.name}: it dropped out and was reconnected"
            if measured.drifted and each is self._heater:
                self._heat = math.nan
                if self._heated_for_others():
                    measured.drifted = ""  # theirs to put right
            if measured.drifted and each.device.supplies:
                self._sources_known = False
        reading = merge(everything, self._borrowed, self._leg and self._leg.instrument)
        if self._wiring.contacts and (stray := self._stray_contacts()):
            self._sources_known = False
            # A load whose contact has opened sees 0 V and stops, which is no end of discharge.
            drifted = "; ".join(filter(None, [reading.drifted, stray]))
            reading = reading._replace(drifted=drifted, cut_off=False)
        if math.isfinite(reading.voltage_v):
            self._voltage_v = reading.voltage_v
        if self._taper and self._leg and self._sources_known and not reading.cut_off:
            self._taper.follow(reading.voltage_v)
            self._drive(Route((self._leg,), tapered=True), self._taper.wanted)
        return reading

    def feed_watchdogs(self) -> None:
        """A Modbus heartbeat is written by the device's own `read`."""

    def retries(self) -> dict[str, int]:
        return {}

    def claim(self, wanted: Outputs) -> str:
        wiring = self._wiring
        needs: dict[str, float | str | None] = {}
        if wiring.chamber and wiring.mates:
            needs[wiring.chamber.name] = wanted.chamber_degc
        if wanted.drive and wiring.contacts and isinstance(route := self._route(wanted.drive), Route):
            needs |= {
                leg.instrument.name: self._name for leg in route.legs if leg.instrument not in self._fixed
            }
        if wait := self._arbiter.claim(self._name, needs):
            self._heat = math.nan  # a mate may change it meanwhile
        return wait

    def apply(self, outputs: Outputs) -> None:
        drive = outputs.drive
        route = self._route(drive) if drive else None
        firmware = bool(drive and drive.firmware)
        if not self._sources_known:
            running = (
                self._delivered and self._delivered.drive and self._delivered.activation == outputs.activation
            )
            if live := switch_off(self._source_jobs(firmware and bool(self._following or running))):
                raise DeviceError("; ".join(live))
            self._all_off()
        self._following = False
        if isinstance(route, str):
            assert drive
            self._drive(None, outputs)
            raise DeviceError(f"channel {self._name} cannot {describe(drive)}: {route}")
        self._drive(route, outputs)
        if self._leg and firmware and self._leg.instrument is self._heater:
            self._heat = math.nan  # the program works this relay itself
        elif self._heat != outputs.chamber_degc or self._wiring.mates:
            self._set_heat(outputs.chamber_degc)

    def safe(self, keep_firmware: bool = False) -> list[str]:
        self._arbiter.release(self._name)
        jobs = self._source_jobs(keep_firmware)
        if self._heater and self._heater.name not in jobs:
            jobs[self._heater.name] = self._leave_chamber
        live = switch_off(jobs)
        self._all_off()
        self._following = keep_firmware
        self._sources_known = not live and not keep_firmware
        return live

    def distrust(self) -> None:
        """Something else has worked its devices, so the next `apply` writes everything."""
        self._sources_known, self._heat = False, math.nan

    def _route(self, drive: Drive) -> Route | str:
        """Chosen once for each drive, so that a falling voltage does not move it to another supply."""
        if self._routed and self._routed[0] is drive:
            return self._routed[1]
        route = self._wiring.route(drive, max(self._voltage_v, drive.ceiling_v or 0, drive.cutoff_v or 0))
        if isinstance(route, Route):
            self._routed = drive, route
        return route

    def _drive(self, route: Route | None, outputs: Outputs) -> None:
        leg = route and route.leg(outputs.current_a)
        if not (route and route.tapered):
            self._taper = None
        elif not self._taper or self._taper.wanted._replace(chamber_degc=outputs.chamber_degc) != outputs:
            self._taper = Taper(outputs)
        if leg:
            share = self._taper.share if self._taper else 1.0
            current_a = 0.0 if leg.instrument.plays else outputs.current_a * share
            ceiling_v = None if leg.drive.ceiling_v is None else outputs.ceiling_v
            outputs = Outputs(leg.drive, current_a, ceiling_v, None, outputs.activation)
        self._sources_known = False  # until all of this has worked
        if self._leg and not (leg and leg.supply is self._leg.supply):
            self._break(self._leg)
        if leg and outputs != self._delivered:
            if leg.instrument.name in self._wiring.contacts and not self._leg:
                self._connect(leg.instrument)
            self._leg = leg
            leg.instrument.use(leg.supply.deliver, outputs)
            self._delivered = outputs
        self._sources_known = True

    def _break(self, leg: Leg) -> None:
        leg.supply.stop()
        if self._borrowed:
            self._wiring.contacts[self._borrowed.name].open()
        self._leg = self._delivered = self._borrowed = None
        self._arbiter.wire(self._name, None)

    def _connect(self, source: Instrument) -> None:
        """The contact closes with the source off, and only once it is seen to be on no other battery."""
        if self._name not in self._arbiter.holders(source.name):
            raise DeviceError(f"{source.name}: channel {self._name} has not claimed it")
        self._arbiter.wire(self._name, source.name)
        self._borrowed = source
        source.use(source.device.off)
        self._returns[source] = source.returns
        for contact in self._wiring.rivals[source.name]:
            contact.open()
        self._wiring.contacts[source.name].switch(True)

    def _stray_contacts(self) -> str:
        wiring, source = self._wiring, self._borrowed and self._borrowed.name
        wanted = {contact: name == source for name, contact in wiring.contacts.items()}
        wanted |= dict.fromkeys(wiring.rivals[source] if source else [], False)
        stray = []
        for module in dict.fromkeys(contact.module for contact in wanted):
            contacts = [each for each in wanted if each.module is module]
            assert isinstance(module.device, ModbusDevice)
            closed = module.use(module.device.is_closed, [each.relay for each in contacts])
            states = zip(contacts, closed, strict=True)
            stray += [
                f"{each.name} is {'closed' if on else 'open'}" for each, on in states if on != wanted[each]
            ]
        return "; ".join(stray)

    def _source_jobs(self, keep_firmware: bool) -> Jobs:
        """All that can put current through this battery. A source on another battery is left there."""
        jobs: Jobs = {}
        for each in self._fixed:
            if keep_firmware and isinstance(each.device, ModbusDevice) and each.device.profile.firmware:
                jobs[each.name] = each.device.off_but_for_program
            elif each.device.supplies:
                jobs[each.name] = each.device.off
        for each in self._wiring.instruments:
            if contact := self._wiring.contacts.get(each.name):
                jobs |= {each.name: partial(self._off_unless_taken, each), contact.name: contact.open}
        return jobs

    def _off_unless_taken(self, source: Instrument) -> None:
        if not self._arbiter.taken(source.name, self._name):  # asked first, so as not to wait on its user
            with source.lock:
                if not self._arbiter.taken(source.name, self._name):
                    source.device.off()

    def _all_off(self) -> None:
        self._leg = self._delivered = self._taper = self._borrowed = None
        self._arbiter.wire(self._name, None)
        self._heat = math.nan

    def _set_heat(self, degc: float | None) -> None:
        chamber, heater = self._wiring.chamber, self._heater
        if not (chamber and heater):
            if degc is not None:
                raise DeviceError(f"channel {self._name} has no chamber")
            return
        if self._wiring.mates and (self._name, degc) not in self._arbiter.holders(chamber.name).items():
            self._heat = math.nan
            self._leave_chamber()
        elif self._heat != degc:
            self._heat = math.nan
            if degc is None:
                chamber.set(None)
            else:
                heater.use(chamber.set, degc)
            self._heat = degc

    def _leave_chamber(self) -> None:
        assert self._heater
        with self._heater.lock:  # or a mate could switch it on between the question and the answer
            if not self._heated_for_others():
                self._heater.device.off()

    def _heated_for_others(self) -> bool:
        holders = self._arbiter.holders(self._wiring.chamber.name) if self._wiring.chamber else {}
        return self._name not in holders and any(degc is not None for degc in holders.values())
