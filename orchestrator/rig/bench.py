"""One battery's instruments, made to behave as one."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

from orchestrator.model.program import Drive
from orchestrator.model.signals import Outputs, Reading
from orchestrator.rig.arbiter import Arbiter
from orchestrator.rig.heater import Heater
from orchestrator.rig.instrument import Instrument, Jobs, switch_off
from orchestrator.rig.merge import Merger
from orchestrator.rig.modbus.device import ModbusDevice
from orchestrator.rig.permit import PermitModule
from orchestrator.rig.protocols import DeviceError, DeviceReading, Identity, PartialReading
from orchestrator.rig.routing import Leg, Route, Taper, describe
from orchestrator.rig.shared_sources import SharedSources
from orchestrator.rig.wiring import Wiring

# While a DAQ loads a sequence, the watchdogs are fed this often, and for this many timeouts at most.
FEEDS_IN_A_TIMEOUT, UPLOAD_TIMEOUTS = 4, 6


class WiredBench:
    """It writes only what changes, and everything again after a failure or a drift."""

    def __init__(self, wiring: Wiring, arbiter: Arbiter, permits: PermitModule | None) -> None:
        self.capabilities = wiring.capabilities()
        self._wiring, self._arbiter, self._permits, self._name = wiring, arbiter, permits, wiring.channel
        self._merger = Merger(wiring)
        self._shared = SharedSources(wiring, arbiter)
        self._heater: Heater | None = None
        if chamber := wiring.chamber:
            controller = next(each for each in wiring.fixed if each.device is chamber.device)
            self._heater = Heater(self._name, chamber, controller, arbiter if wiring.mates else None)
        self._watchdogs = list(wiring.watchdogs.values())
        self._reconnections = {each: each.reconnections for each in wiring.instruments}
        self._voltage_v = 0.0
        self._routed: tuple[Drive, Route] | None = None
        self._leg: Leg | None = None  # on the battery now
        self._delivered: Outputs | None = None  # to that leg
        self._taper: Taper | None = None
        self._sources_known = False
        self._following = False  # `safe` left the cycler's program running
        self._interrupted = False  # the last call failed, or found that a watchdog had expired
        self._expired = ""  # kept until it can be given in a whole reading

    def identify(self) -> dict[str, Identity]:
        return {each.name: each.identify() for each in self._wiring.instruments}

    def read(self) -> Reading:
        self._interrupted = True
        if self._permits:
            self._permits.drop_if_silent()
        readings, errors = self._read_devices()
        self._note_drifts(readings)
        permitted = not self._permits or self._permits.is_held(self._name)
        reading = self._merger.merge(readings, self._leg and self._leg.instrument, permitted)
        if errors:
            raise PartialReading("; ".join(errors), reading)
        if self._wiring.contacts or self._permits:
            reading = self._check_relays(reading)
        self._interrupted = bool(self._expired)
        if self._expired:
            reading, self._expired = reading._replace(watchdog_expired=self._expired, cut_off=False), ""
        if math.isfinite(reading.voltage_v):
            self._voltage_v = reading.voltage_v
        if self._taper and self._leg and self._sources_known and not reading.cut_off:
            self._taper.follow(reading.voltage_v)
            self._drive(Route((self._leg,), tapered=True), self._taper.wanted)
        return reading

    def feed_watchdogs(self) -> None:
        try:
            for watchdog in self._watchdogs:
                watchdog.feed()
        except DeviceError:
            self._interrupted = True
            raise
        if self._permits:
            self._permits.fed(self._name)

    def retries(self) -> dict[str, int]:
        return {each.name: each.device.retries for each in self._wiring.instruments}

    def refusal(self, drive: Drive) -> str:
        route = self._route(drive)
        return f"channel {self._name} cannot {describe(drive)}: {route}" if isinstance(route, str) else ""

    def pin(self, leg: Leg) -> None:
        """Gives this leg's drive to its supply, though an earlier supply could deliver it too."""
        self._routed = leg.drive, Route((leg,))

    def claim(self, wanted: Outputs) -> str:
        wiring = self._wiring
        sources = []
        if wanted.drive and wiring.contacts and isinstance(route := self._route(wanted.drive), Route):
            sources = [leg.instrument for leg in route.legs if leg.instrument.name in wiring.contacts]
        needs: dict[str, float | str | None] = {}
        if wiring.chamber and wiring.mates:
            needs[wiring.chamber.name] = wanted.chamber_degc
        wait = self._arbiter.claim(self._name, needs | {each.name: self._name for each in sources})
        self._shared.claimed = [] if wait else sources
        if wait and self._heater:
            self._heater.forget()  # another channel may change it meanwhile
        return wait

    def apply(self, outputs: Outputs) -> float:
        self._interrupted = True
        drive = outputs.drive
        route = self._route(drive) if drive else None
        if not self._sources_known:
            self._reset_sources(outputs)
        self._following = False
        if isinstance(route, str):
            assert drive
            self._drive(None, outputs)
            raise DeviceError(self.refusal(drive))
        if self._permits and (drive or outputs.chamber_degc is not None) and self._permits.hold(self._name):
            self._all_off()
        on_s = self._drive(route, outputs)
        self._heat(outputs)
        self._interrupted = False
        return on_s

    def safe(self, keep_firmware: bool = False) -> list[str]:
        self._arbiter.release(self._name, keep_turn=self._interrupted)
        self._shared.claimed = []
        permits, relay = self._permits, self._wiring.permit
        keep_firmware = keep_firmware and not permits  # a program must not run on behind an open permit
        jobs = self._source_jobs(keep_firmware)
        if self._heater and self._heater.instrument.name not in jobs:
            jobs[self._heater.instrument.name] = self._heater.leave
        held_permit = bool(permits and permits.is_held(self._name))
        if permits and relay:
            jobs[relay.name] = lambda: permits.release(self._name)
        live = switch_off(jobs)
        if live and permits and held_permit:  # the contactor is all that is left, even if it is shared
            with suppress(DeviceError):
                permits.drop(self._name, f"channel {self._name} opened the permit, because {live[0]}")
        self._all_off()
        self._following = keep_firmware
        self._sources_known = not live and not keep_firmware
        return live

    def distrust(self) -> None:
        """Something else has switched its devices, so the next `apply` writes everything."""
        self._sources_known = False
        if self._heater:
            self._heater.forget()

    def permit_jobs(self) -> Jobs:
        """What switches off all that is behind its permit, for when no channel holds that."""
        heater = self._heater and self._heater.instrument
        return self._source_jobs(False) | ({heater.name: heater.device.off} if heater else {})

    def _source_jobs(self, keep_firmware: bool) -> Jobs:
        """What switches off all that can put current through this battery."""
        jobs: Jobs = {}
        for each in self._wiring.sources:
            device = each.device
            if keep_firmware and isinstance(device, ModbusDevice) and device.profile.firmware:
                jobs[each.name] = device.off_but_for_program
            else:
                jobs[each.name] = device.off
        return jobs | self._shared.off_jobs()

    def _read_devices(self) -> tuple[dict[Instrument, DeviceReading], list[str]]:
        """What each device that answers has measured, and why the others have not."""
        fixed, connected = self._wiring.fixed, self._shared.connected
        devices, driving = (*fixed, connected) if connected else fixed, self._leg and self._leg.instrument
        answers, errors = {}, []
        # The driving source is read last, so that another device's retry cannot misdate its current.
        for each in sorted(devices, key=lambda device: device is driving):
            try:
                answers[each] = each.read()
            except DeviceError as error:
                errors.append(str(error))
        readings = {each: answers[each] for each in devices if each in answers}
        for each in self._shared.idle() if self._wiring.contacts else ():
            try:
                readings[each] = self._shared.read_idle(each)
            except DeviceError as error:
                errors.append(str(error))
            self._reconnections[each] = each.reconnections  # it is set up afresh when it is connected
        return readings, errors

    def _note_drifts(self, readings: dict[Instrument, DeviceReading]) -> None:
        for each, measured in readings.items():
            self._expired = self._expired or measured.watchdog_expired
            if measured.drifted and self._permits and each is self._permits.module:
                self._permits.distrust(measured)
            if self._reconnections[each] != each.reconnections:
                self._reconnections[each] = each.reconnections
                measured.drifted = measured.drifted or f"{each.name}: it dropped out and was reconnected"
            if not measured.drifted:
                continue
            if each.device.supplies:
                self._sources_known = False
            if self._heater and each is self._heater.instrument:
                self._heater.forget()
                if self._heater.is_on_for_others():
                    measured.drifted = ""  # they will put it right

    def _check_relays(self, reading: Reading) -> Reading:
        try:
            stray = self._shared.stray_relays()
            drop = self._permits.check(self._name) if self._permits else None
        except DeviceError as error:
            raise PartialReading(str(error), reading) from None
        if not (stray or drop):
            return reading
        self.distrust()
        if drop and drop.expired:
            self._expired = drop.reason
        drifts = dict.fromkeys([reading.drifted, stray, drop.reason if drop else ""])
        # A load whose contact has opened sees 0 V and stops, which is no end of discharge.
        return reading._replace(drifted="; ".join(filter(None, drifts)), cut_off=False)

    def _route(self, drive: Drive) -> Route | str:
        """Chosen once for each drive, so that a falling voltage does not move it to another supply."""
        if self._routed and self._routed[0] is drive:
            return self._routed[1]
        route = self._wiring.route(drive, max(self._voltage_v, drive.ceiling_v or 0, drive.cutoff_v or 0))
        if isinstance(route, Route):
            self._routed = drive, route
        return route

    def _reset_sources(self, outputs: Outputs) -> None:
        """Switches every source off, but for a program of the cycler's that `outputs` still asks for."""
        is_running = self._delivered is not None and self._delivered.activation == outputs.activation
        is_wanted = bool(outputs.drive and outputs.drive.firmware)
        if live := switch_off(self._source_jobs(is_wanted and (self._following or is_running))):
            raise DeviceError("; ".join(live))
        self._all_off()

    def _drive(self, route: Route | None, outputs: Outputs) -> float:
        """Returns for how many seconds a source that it switched on has been on."""
        if not (route and route.tapered):
            self._taper = None
        elif not self._taper or self._taper.wanted._replace(chamber_degc=outputs.chamber_degc) != outputs:
            self._taper = Taper(outputs)
        leg = route.leg(outputs.current_a) if route else None
        self._sources_known = False  # until all of this has worked
        if self._leg and not (leg and leg.supply is self._leg.supply):
            self._leg.supply.stop()
            self._shared.disconnect()
            self._leg = self._delivered = None
        share = self._taper.share if self._taper else 1.0
        on_s = self._deliver(leg, leg.outputs(outputs, share)) if leg else 0.0
        self._sources_known = True
        return on_s

    def _deliver(self, leg: Leg, outputs: Outputs) -> float:
        if outputs == self._delivered:
            return 0.0
        source = leg.instrument
        if source.name in self._wiring.contacts and not self._leg:
            self._shared.connect(source)
            self._reconnections[source] = source.reconnections
        self._leg = leg
        with self._fed_during_upload() if source.plays and self._watchdogs else nullcontext():
            on_s = source.use(leg.supply.deliver, outputs)
        self._delivered = outputs
        return on_s

    @contextmanager
    def _fed_during_upload(self) -> Iterator[None]:
        """A DAQ may take longer to load a sequence than a watchdog waits. No source is on meanwhile."""
        done = threading.Event()
        interval_s = min(each.timeout_s for each in self._watchdogs) / FEEDS_IN_A_TIMEOUT

        def keep_feeding() -> None:
            with suppress(DeviceError):  # the next poll reports it
                for _ in range(FEEDS_IN_A_TIMEOUT * UPLOAD_TIMEOUTS):
                    if done.wait(interval_s):
                        return
                    for each in self._wiring.watchdogs:
                        each.device.identify()  # for a watchdog that only traffic feeds
                    self.feed_watchdogs()

        feeder = threading.Thread(target=keep_feeding, name=f"{self._name} watchdogs")
        feeder.start()
        try:
            yield
        finally:
            done.set()
            feeder.join()

    def _heat(self, outputs: Outputs) -> None:
        heater, leg = self._heater, self._leg
        if heater is None:
            if outputs.chamber_degc is not None:
                raise DeviceError(f"channel {self._name} has no chamber")
        elif leg and leg.drive.firmware and leg.instrument is heater.instrument:
            heater.forget()  # the cycler's program switches this relay itself
        else:
            heater.set(outputs.chamber_degc)

    def _all_off(self) -> None:
        self._leg = self._delivered = self._taper = None
        self._shared.forget()
        if self._heater:
            self._heater.forget()
