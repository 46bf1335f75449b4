"""A scanning thermometer with sensors on the battery and in the chamber."""

from orchestrator.parsing.document import fold
from orchestrator.rig.protocols import DeviceReading, Inputs, Supply
from orchestrator.rig.visa.instrument import Rows, VisaInstrument
from orchestrator.rig.visa.options import Probe, VisaOptions
from orchestrator.rig.visa.profile import ThermometerProfile


class Thermometer(VisaInstrument):
    supplies: tuple[Supply, ...] = ()
    current_noise_a = 0.0

    def __init__(self, name: str, options: VisaOptions, profile: ThermometerProfile, inputs: Inputs) -> None:
        super().__init__(name, options, profile, {})
        probes = {"battery_degc": options.battery, "chamber_degc": options.chamber}
        self._probes = {quantity: probe for quantity, probe in probes.items() if probe}
        self._sensors = {fold(sensor): self.select(each) for sensor, each in profile.sensors.items()}
        self._measuring = self.select(profile.measure)
        self.measures = frozenset(self._probes)
        self._probes |= {key: Probe(channel=int(key), sensor=sensor) for key, sensor in inputs.items()}

    def read(self) -> DeviceReading:
        with self.session():
            if not self._configured or self._restarted():
                self._set_up()
                for probe in self._probes.values():
                    self.run(self._sensors[fold(probe.sensor)], {"channel": probe.channel})
                self._set_up_on = self._link.connections
            degc = {
                quantity: self._measure(self._measuring, {"channel": probe.channel})["degc"]
                for quantity, probe in self._probes.items()
            }
            battery, chamber = degc.pop("battery_degc", None), degc.pop("chamber_degc", None)
            return DeviceReading(battery_degc=battery, chamber_degc=chamber, inputs=degc)

    def probe(self) -> Rows:
        """Its inputs read as volts until they are configured, so this does configure them."""
        measured = self.read()
        degc = {name: getattr(measured, name) for name in sorted(self.measures)} | measured.inputs
        return [(name, f"{value:g}", value) for name, value in degc.items()]

    def off(self) -> None:
        """It controls nothing."""

    def _restarted(self) -> bool:
        """A reset leaves a GPIB or serial link up, and its volts would then pass for degrees."""
        return any(
            self.confirmed_difference(command, {"channel": probe.channel})
            for probe in self._probes.values()
            for command in self._sensors[fold(probe.sensor)]
            if command.ask
        )
