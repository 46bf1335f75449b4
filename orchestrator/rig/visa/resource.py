"""Opens and closes a PyVISA resource in bounded time, which the library alone does not do."""

import socket
import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from orchestrator.rig.visa.options import Serial, VisaOptions

_making_manager = threading.Lock()


def open_resource(options: VisaOptions) -> Any:
    """Raises whatever the back end raises."""
    import pyvisa  # slow, and not needed to load a rig file

    with _making_manager:  # there is one for each back end, and closing it would close every instrument
        manager = pyvisa.ResourceManager(options.backend)
    if not options.on_vxi11:
        return _open(manager, options)

    # Over VXI-11, PyVISA-py waits a fixed 5 s for each step of opening, whatever the timeout.
    opened: Future[Any] = Future()

    def in_background() -> None:
        try:
            opened.set_result(_open(manager, options))
        except Exception as error:
            opened.set_exception(error)

    threading.Thread(target=in_background, name=f"open {options.visa}", daemon=True).start()
    try:
        return opened.result(options.timeout)
    except TimeoutError:
        opened.add_done_callback(_close_if_opened)
        raise


def _close_if_opened(late: Future[Any]) -> None:
    if not late.exception():
        close_resource(late.result(), failed=True)


def close_resource(resource: Any, failed: bool) -> None:
    """After a failure the VXI-11 socket is shut first, or closing would wait 5 s for a mute instrument."""
    with suppress(Exception):
        if failed:
            _interface(resource).sock.shutdown(socket.SHUT_RDWR)
    with suppress(Exception):  # it is gone either way
        resource.close()


def tuned_socket(resource: Any) -> socket.socket | None:
    """The raw socket under a resource, if PyVISA-py has one there.

    PyVISA-py cannot set TCP_NODELAY, which saves 40 ms on a query after a write, nor time a write out.
    """
    if not isinstance(wire := _interface(resource), socket.socket):
        return None
    wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, round(resource.timeout))
    return wire


def _interface(resource: Any) -> Any:
    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    return getattr(session, "interface", None)


def _open(manager: Any, options: VisaOptions) -> Any:
    from pyvisa import constants

    milliseconds = max(1, round(options.timeout * 1000))
    resource = manager.open_resource(options.visa, open_timeout=milliseconds)
    try:
        resource.timeout = milliseconds
        resource.read_termination = "\n"
        if options.on_serial:
            serial = options.serial or Serial()
            resource.baud_rate, resource.data_bits = serial.baud, serial.data_bits
            resource.parity = constants.Parity[serial.parity]
            resource.stop_bits = constants.StopBits(10 * serial.stop_bits)
            resource.flow_control = constants.ControlFlow[serial.flow_control]
    except Exception:
        resource.close()
        raise
    return resource
