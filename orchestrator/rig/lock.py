"""Only one process at a time may drive a device."""

import fcntl
import hashlib
import ipaddress
import os
import re
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from orchestrator.errors import Failure
from orchestrator.rig.entries import DeviceOptions
from orchestrator.rig.file import RigFile
from orchestrator.rig.modbus.options import ModbusOptions

FOLDER = Path("/tmp")  # not the temporary folder, which on macOS is one for each user
_SCPI_PORTS = (5025, 5555)  # these reach the same instrument as VXI-11 does at that host


@contextmanager
def exclusive(rig_file: RigFile) -> Iterator[None]:
    """Raises Failure if another process holds one of the devices. The kernel lets go when a process dies."""
    places = {place: name for name, options in rig_file.devices.items() for place in _places(options)}
    with ExitStack() as held:
        for place in sorted(places):
            held.enter_context(exclusive_name(f"{places[place]} ({place})", place))
        yield


@contextmanager
def exclusive_name(what: str, place: str) -> Iterator[None]:
    with ExitStack() as held:
        try:
            _lock(f"orchestrator-{hashlib.sha256(place.encode()).hexdigest()[:32]}", held)
        except OSError as error:
            raise Failure(
                f"another process is driving {what}; stop it first, or if it is a daemon give it the "
                f"campaign with `submit` ({error.strerror})"
            ) from None
        yield


def _lock(key: str, held: ExitStack) -> None:
    if sys.platform == "linux":
        # An abstract socket belongs to no user and no folder, so a private /tmp does not hide it.
        held.enter_context(socket.socket(socket.AF_UNIX)).bind("\0" + key)
    else:
        descriptor = os.open(FOLDER / f"{key}.lock", os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o444)
        held.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _places(options: DeviceOptions) -> set[str]:
    """Names of a device such that any two spellings of its address have one in common."""
    if isinstance(options, ModbusOptions):
        address = options.modbus.address
        return _port(address.place) if address.scheme == "rtu" else _host(address.place, str(address.port))
    resource = re.sub(r"(?i)::(INSTR|SOCKET|RAW)$", "", options.visa.strip())
    if serial := re.fullmatch(r"(?i)ASRL(.+)", resource):
        return _port(f"/dev/ttyS{serial[1]}" if serial[1].isdecimal() else serial[1])
    if lan := re.fullmatch(r"(?i)TCPIP\d*::(\[.*\]|[^:]+)(?:::(.*))?", resource):
        host, port = lan[1].strip("[]"), (lan[2] or "inst0").lower()
        whole = port in ("inst0", "hislip0", *map(str, _SCPI_PORTS))
        return _host(host, port.lstrip("0")) | {
            place for place in _host(host, "") if whole and not place.startswith("localhost")
        }
    bus, *parts = resource.upper().split("::")
    if bus.startswith("USB"):  # vendor, product and serial number, whichever board and interface
        bus, parts = "USB", parts[:3]
    numbers = [str(int(p, 16)) if re.fullmatch("0X[0-9A-F]+", p) else p.lstrip("0") for p in parts]
    return {"::".join([bus.removesuffix("0"), *numbers])}


def _port(path: str) -> set[str]:
    """The name as written counts too, because a replugged adapter's link may point elsewhere."""
    return {str(Path(path).absolute()), os.path.realpath(path)}


def _host(host: str, port: str) -> set[str]:
    names = {host.lower()}
    try:
        found = [ipaddress.ip_address(each[4][0]) for each in socket.getaddrinfo(host, None)]
    except (OSError, ValueError):
        found = []  # the driver will say that it cannot connect
    for address in found:
        address = getattr(address, "ipv4_mapped", None) or address
        names.add("localhost" if address.is_loopback or address.is_unspecified else str(address))
    if "localhost" in names:
        names = {"localhost"}
    return {f"{name}:{port}".rstrip(":") for name in names}
