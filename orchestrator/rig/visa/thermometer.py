"""A scanning thermometer with a sensor on the battery, in the chamber, or both."""

from orchestrator.parsing.document import fold
from orchestrator.rig.protocols import DeviceReading, Supply
from orchestrator.rig.visa.instrument import Rows, VisaInstrument
from orchestrator.rig.visa.options import VisaOptions
from orchestrator.rig.visa.profile import ThermometerProfile


class Thermometer(VisaInstrument):
    supplies: tuple[Supply, ...] = ()
    current_noise_a = 0.0

    def __init__(self, name: str, options: VisaOptions, profile: ThermometerProfile) -> None:
        super().__init__(name, options, profile, {})
        probes = {"battery_degc": options.battery, "chamber_degc": options.chamber}
        self._probes = {quantity: probe for quantity, probe in probes.items() if probe}
        self._sensors = {fold(sensor): self._select(each) for sensor, each in profile.sensors.items()}
        self._measuring = self._select(profile.measure)
        self.measures = frozenset(self._probes)

    def read(self) -> DeviceReading:
        with self._session():
            if not self._configured or self._restarted():
                self._set_up()
                for probe in self._probes.values():
                    self._run(self._sensors[fold(probe.sensor)], {"channel": probe.channel})
                self._set_up_on = self._link.connections
            degc = {
                quantity: self._measure(self._measuring, {"channel": probe.channel})["degc"]
                for quantity, probe in self._probes.items()
            }
            return DeviceReading(battery_degc=degc.get("battery_degc"), chamber_degc=degc.get("chamber_degc"))

    def probe(self) -> Rows:
        """Its inputs read as volts until they are configured, so this does configure them."""
        measured = self.read()
        return [(name, f"{getattr(measured, name):g}", getattr(measured, name)) for name in self._probes]

    def off(self) -> None:
        """It controls nothing."""

    def _restarted(self) -> bool:
        """A reset leaves a GPIB or serial link up, and its volts would then pass for degrees."""
        return any(
            self._differs(command, {"channel": probe.channel})
            for probe in self._probes.values()
            for command in self._sensors[fold(probe.sensor)]
            if command.ask
        )
