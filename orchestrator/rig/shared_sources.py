"""One channel's use of the sources that reach its battery through relays."""

from functools import partial

from orchestrator.rig.arbiter import Arbiter
from orchestrator.rig.instrument import Instrument, Jobs
from orchestrator.rig.protocols import DeviceError, DeviceReading
from orchestrator.rig.wiring import Wiring


class SharedSources:
    def __init__(self, wiring: Wiring, arbiter: Arbiter) -> None:
        self._wiring, self._arbiter, self._channel = wiring, arbiter, wiring.channel
        self.connected: Instrument | None = None  # the source whose relay to this battery may be closed
        self.claimed: list[Instrument] = []
        self.released: Instrument | None = None  # the last one used, until its ammeter has read zero

    def idle(self) -> list[Instrument]:
        """Those whose ammeters are read though they are not connected."""
        idle = dict.fromkeys([*self.claimed, self.released])
        return [each for each in idle if each and each is not self.connected]

    def read_idle(self, source: Instrument) -> DeviceReading:
        """Only its current, for nothing else that it measures is about this battery. Raises DeviceError."""
        amps = None
        if not self._is_taken(source):  # asked first, so as not to wait for its user
            with source.lock:
                amps = None if self._is_taken(source) else source.read().current_a
        if source is self.released and (amps is None or abs(amps) <= source.device.current_noise_a):
            self.released = None
        return DeviceReading(current_a=amps)

    def connect(self, source: Instrument) -> None:
        """The relay closes with the source off, and only once it is seen to be on no other battery."""
        if self._channel not in self._arbiter.holders(source.name):
            raise DeviceError(f"{source.name}: channel {self._channel} has not claimed it")
        self._arbiter.wire(self._channel, source.name)
        self.connected = source
        source.use(source.device.off)
        for contact in self._wiring.rivals[source.name]:
            contact.open()
        self._wiring.contacts[source.name].close()

    def disconnect(self) -> None:
        """The source must be off already."""
        if self.connected:
            self._wiring.contacts[self.connected.name].open()
        self.forget()

    def forget(self) -> None:
        """Every relay has been told to open."""
        self.connected, self.released = None, self.connected or self.released
        self._arbiter.wire(self._channel, None)

    def off_jobs(self) -> Jobs:
        """A source that is on another battery is left on."""
        jobs: Jobs = {}
        for each in self._wiring.sources:
            if contact := self._wiring.contacts.get(each.name):
                jobs |= {each.name: partial(self._off_unless_taken, each), contact.name: contact.open}
        return jobs

    def stray_relays(self) -> str:
        """Which relays are not as they were set, or "". Raises DeviceError."""
        wiring, source = self._wiring, self.connected and self.connected.name
        wanted = {contact: name == source for name, contact in wiring.contacts.items()}
        wanted |= dict.fromkeys(wiring.rivals[source] if source else [], False)
        stray = []
        for module in dict.fromkeys(contact.module for contact in wanted):
            contacts = [each for each in wanted if each.module is module]
            states = module.use(contacts[0].device.is_closed, [each.relay for each in contacts])
            for contact, closed in zip(contacts, states, strict=True):
                if closed != wanted[contact]:
                    stray.append(f"{contact.name} is {'closed' if closed else 'open'}")
        return "; ".join(stray)

    def _off_unless_taken(self, source: Instrument) -> None:
        if not self._is_taken(source):  # asked first, so as not to wait for its user
            with source.lock:
                if not self._is_taken(source):
                    source.device.off()

    def _is_taken(self, source: Instrument) -> bool:
        return self._arbiter.taken(source.name, self._channel)
