"""What a channel's watchdogs need of the rig, and what they promise. No I/O."""

from orchestrator.parsing.document import Mistakes
from orchestrator.rig.entries import DeviceOptions
from orchestrator.rig.file import RigFile
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.retry import TRIES
from orchestrator.rig.wiring import Contact, Wiring


def timing_mistakes(rig: RigFile, wiring: Wiring) -> Mistakes:
    """A watchdog must outlast two polls, and also one poll in which a request needs all its tries."""
    slowest = max(wiring.instruments, key=lambda each: _timeout_s(rig.devices[each.name])).name
    poll_s, timeout_s = rig.poll_every_s, _timeout_s(rig.devices[slowest])
    needed_s = poll_s + max(poll_s, TRIES * timeout_s)
    for instrument, watchdog in wiring.watchdogs.items():
        if watchdog.timeout_s < needed_s:
            shorten = "`poll_every`" if poll_s > timeout_s else f"the `timeout` of `{slowest}`"
            yield (
                ("devices", instrument.name, "watchdog"),
                f"its watchdog expires after {watchdog.timeout_s:g} s, but polls may be {needed_s:g} s "
                f"apart; give it `watchdog: {needed_s:g} s` or more, or shorten {shorten}",
            )


def backstops(wiring: Wiring) -> dict[str, str]:
    """For each source and heater, what stops it if the PC dies."""
    permit = _opens("the permit relay", wiring.permit)
    found: dict[str, str] = {}
    for each in wiring.sources:
        relay = permit or _opens("its relay", wiring.contacts.get(each.name))
        found |= {supply.name: relay or supply.backstop for supply in each.device.supplies}
    return found | {chamber.name: permit or chamber.backstop for chamber in wiring.chambers}


def _opens(what: str, contact: Contact | None) -> str:
    """Nothing is promised of a relay whose module has no watchdog that is armed and read back."""
    if not (contact and (watchdog := contact.device.watchdog)):
        return ""
    unless = f", unless another program polls {contact.module.name}" if watchdog.fed_by_any_traffic else ""
    return f"{what} ({contact.name}) opens within {watchdog.timeout_s:g} s{unless}"


def _timeout_s(options: DeviceOptions) -> float:
    return options.modbus.timeout if isinstance(options, ModbusOptions) else options.timeout
