"""What a Modbus device can switch on: its sources, its own programs and a chamber."""

import math

from orchestrator.model.program import Drive
from orchestrator.model.signals import Outputs
from orchestrator.rig.modbus.held import HeldSettings
from orchestrator.rig.modbus.options import FixedCharger, FixedLoad
from orchestrator.rig.modbus.profile import ChamberMap, FirmwareMap, SupplyMap
from orchestrator.rig.protocols import Device, DeviceError

RATED_DEGC = 20.0  # a charger's voltage is stated at this temperature


class ModbusSupply:
    """A charger or load of a cycler."""

    def __init__(self, held: HeldSettings, name: str, wiring: SupplyMap) -> None:
        self.name, self.wiring, self._held = f"{held.name} {name}", wiring, held
        self.backstop = _backstop(held, wiring.backstop)
        self.live = False

    def refusal(self, drive: Drive, highest_v: float) -> str:
        wiring = self.wiring
        charges = wiring.fixed == "bulk_charger" or wiring.ceiling is not None
        if drive.firmware:
            return "it runs no programs"
        if drive.low_a < 0 if charges else drive.high_a > 0:
            return f"it only {'charges' if charges else 'discharges'}"
        if wiring.fixed:
            return _unlike(getattr(self._held.options, wiring.fixed), drive)
        amps, volts = max(drive.high_a, -drive.low_a), (drive.ceiling_v or 0) if charges else highest_v
        if amps > wiring.max_current:
            return f"{amps:g} A is more than its {wiring.max_current:g} A"
        if amps < (noise_a := self._held.profile.current_noise):
            return f"{amps:g} A is less than the {noise_a:g} A that it can tell from zero"
        return f"{volts:g} V is more than its {wiring.max_voltage:g} V" if volts > wiring.max_voltage else ""

    def deliver(self, outputs: Outputs) -> None:
        wiring, drive = self.wiring, outputs.drive
        assert drive
        ceiling_v = drive.ceiling_v if outputs.ceiling_v is None else outputs.ceiling_v
        if wiring.ceiling and (ceiling_v is None or ceiling_v > wiring.max_voltage):
            raise DeviceError(f"{self.name}: it cannot hold a ceiling of {ceiling_v} V")
        levels = _named(
            (wiring.cutoff, drive.cutoff_v),
            (wiring.ceiling, ceiling_v),
            (wiring.current, abs(outputs.current_a)),
        )
        self._held.unwatch(*wiring.off)
        self._held.hold(levels)
        try:
            self._held.hold(wiring.on)
        except DeviceError:
            # A worn battery can sag to the cut-off before the relay is read back.
            if not (wiring.cutoff and self._held.has_cut_off()):
                raise
        self.live = True

    def stop(self) -> None:
        wiring = self.wiring
        self.live = False
        self._held.unwatch(*wiring.on, wiring.cutoff, wiring.ceiling, wiring.current)
        self._held.release(wiring.off)


class FirmwareSupply:
    """The cycler's firmware, as one more supply."""

    def __init__(self, device: Device, held: HeldSettings, wiring: FirmwareMap) -> None:
        self.name, self.backstop = f"{device.name} program", _backstop(held, wiring.backstop)
        self._off, self._held, self._wiring = device.off, held, wiring
        self.following = False
        self._take: int | None = None  # None while a program that was found running awaits its drive

    def refusal(self, drive: Drive, highest_v: float) -> str:
        if drive.firmware is None:
            return "it runs only the cycler's own programs"
        if not self._start(drive):
            return f"its profile has no `{self._key(drive)}`"
        needs = {"external_load": drive.low_a}
        if self._key(drive) != "capacity_test":
            needs["bulk_charger"] = drive.high_a
        for key in (each.fixed for each in self._held.profile.supplies.values() if each.fixed in needs):
            assert key
            if not (rated := getattr(self._held.options, key)):
                return f"it needs the `{key}`, which the rig file does not give"
            if not _near(needs[key], rated):
                return f"its `{key}` is fixed at {rated.current:g} A, not {abs(needs[key]):g} A"
        return ""

    def deliver(self, outputs: Outputs) -> None:
        wiring, drive = self._wiring, outputs.drive
        assert drive and drive.firmware
        if not (self.following and self._take in (None, outputs.activation)):
            slope = drive.compensation_v_per_k
            self._off()
            self._held.hold(
                _named(
                    (wiring.cutoff, drive.cutoff_v),
                    (wiring.ceiling, _rated_ceiling(drive) if wiring.compensation else outputs.ceiling_v),
                    (wiring.compensation, slope),
                    (wiring.cycles, drive.firmware.cycles),
                )
            )
            self._held.hand_over(self._start(drive))
        self.following, self._take = True, outputs.activation

    def stop(self) -> None:
        self._off()

    def adopt(self) -> None:
        self.following, self._take = True, None

    def forget(self) -> None:
        self.following = False

    def _key(self, drive: Drive) -> str:
        assert drive.firmware
        recharges = drive.firmware.name == "capacity_test" and drive.firmware.recharge
        return "capacity_test_with_recharge" if recharges else drive.firmware.name

    def _start(self, drive: Drive) -> dict[str, float]:
        return dict(getattr(self._wiring, self._key(drive)))


class ModbusChamber:
    """A controller with a set-point, or a mains relay in front of a thermostat."""

    def __init__(self, device: Device, held: HeldSettings, wiring: ChamberMap) -> None:
        self.device, self._wiring, self._thermostat = device, wiring, held.options.thermostat
        self._held = held
        self.name = device.name if self._thermostat is None else f"{device.name} chamber"
        holds = "its last set-point" if self._thermostat is None else f"{self._thermostat:g} °C"
        self.backstop = _backstop(held, f"nothing; it holds {holds} until someone switches it off")

    def refusal(self, degc: float) -> str:
        if self._thermostat is not None:
            return (
                "" if abs(degc - self._thermostat) <= 0.5 else f"its thermostat is at {self._thermostat:g} °C"
            )
        low, high = self._held.options.range or self._wiring.range or (-math.inf, math.inf)
        return "" if low <= degc <= high else f"its range is {low:g} to {high:g} °C"

    def set(self, degc: float | None) -> None:
        if degc is None:
            self._held.unwatch("setpoint", *self._wiring.on)
            self._held.release(self._wiring.off)
        elif why := self.refusal(degc):
            raise DeviceError(f"{self.name}: it cannot hold {degc:g} °C, as {why}")
        else:
            self._held.unwatch(*self._wiring.off)
            if self._thermostat is None:
                self._held.hold({"setpoint": degc})
            self._held.hold(self._wiring.on)


def _unlike(rated: FixedLoad, drive: Drive) -> str:
    """How a drive differs from the one thing that a fixed source does."""
    if drive.shape or drive.floor_v or not _near(drive.high_a, rated):
        return f"it is fixed at {rated.current:g} A"
    if isinstance(rated, FixedCharger) and (
        abs((_rated_ceiling(drive) or 0) - rated.voltage) > 0.05
        or abs(drive.compensation_v_per_k - rated.compensation) > 0.001
    ):
        return f"it is fixed at {rated.voltage:g} V and {rated.compensation * 1e3:g} mV/°C"
    return ""


def _near(amps: float, rated: FixedLoad) -> bool:
    return abs(abs(amps) - rated.current) <= 0.02 * rated.current


def _rated_ceiling(drive: Drive) -> float | None:
    return drive.ceiling_v and drive.ceiling_v + drive.compensation_v_per_k * (
        RATED_DEGC - drive.reference_degc
    )


def _named(*settings: tuple[str | None, float | None]) -> dict[str, float]:
    return {name: value for name, value in settings if name and value is not None}


def _backstop(held: HeldSettings, otherwise: str) -> str:
    heartbeat = held.profile.heartbeat
    return f"its watchdog, {heartbeat.timeout:g} s after the last poll" if heartbeat else otherwise
