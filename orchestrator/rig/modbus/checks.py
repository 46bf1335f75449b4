"""Reads a register map, and finds the mistakes in it and in a rig file's use of it. No I/O."""

import math
from collections.abc import Iterator
from functools import lru_cache

from orchestrator.parsing.document import Mistakes, Strict, Where, parse, refuse, suggestion
from orchestrator.parsing.units import shown
from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.modbus.profile import DEGREES, FLAGS, PHASES, SENSORS, Register, RegisterMap, Switched
from orchestrator.rig.protocols import Inputs


@lru_cache(maxsize=32)  # a rig often has several devices of one kind
def parse_map(text: str, name: str) -> RegisterMap:
    """Raises BadInput."""
    document = parse(text, name, RegisterMap)
    if problems := [document.problem(*mistake) for mistake in _mistakes(document.value)]:
        raise refuse(problems)
    return document.value


def input_mistake(profile: RegisterMap, name: str, sensor: str) -> str:
    """Why a sensor of this type cannot be wired to this input, or "" if it can."""
    if name not in profile.registers:
        return f"there is no input {shown(name)}; {suggestion(name, profile.registers)}"
    if not profile.registers[name].range:
        return (
            f"the input `{name}` has no types of `sensor` to choose from; remove that key" if sensor else ""
        )
    if not profile.sensor_type(sensor):
        return f"the input `{name}` needs a `sensor`, one of {', '.join(profile.sensors)}"
    return ""


def option_mistakes(profile: RegisterMap, options: ModbusOptions, inputs: Inputs) -> Iterator[str]:
    """How a device's entry in the rig file does not suit its map."""
    yield from filter(None, (input_mistake(profile, *each) for each in inputs.items()))
    if options.modbus.unit == 0 and options.modbus.address.scheme != "tcp" and not profile.answers_unit_0:
        yield "on a serial bus, unit 0 is a broadcast to every device; write a `unit` from 1 to 247"
    if watchdog := profile.watchdog:
        seconds, register = watchdog.timeout_s(options.watchdog), profile.registers[watchdog.timeout]
        steps = seconds / register.scale
        if not (watchdog.shortest <= seconds <= watchdog.longest and _fits(register, seconds)):
            yield f"write a `watchdog` from {watchdog.shortest:g} s to {watchdog.longest:g} s"
        elif register.type != "float32" and not math.isclose(steps, round(steps)):
            yield f"write a `watchdog` that is a multiple of {register.scale:g} s"
    elif options.watchdog:
        yield f"the profile {shown(options.profile)} has no `watchdog` section; remove `watchdog`"


def _mistakes(profile: RegisterMap) -> Mistakes:
    for name, register in profile.registers.items():
        for mistake in _register_mistakes(profile, name, register):
            yield ("registers", name), mistake
    yield from _reference_mistakes(profile)
    for name, supply in profile.supplies.items():
        yield from _switch_mistakes(profile, ("supplies", name), supply)
    if profile.chamber:
        yield from _switch_mistakes(profile, ("chamber",), profile.chamber)
    yield from _ammeter_mistakes(profile)
    yield from _firmware_mistakes(profile)
    yield from _watchdog_mistakes(profile)


def _register_mistakes(profile: RegisterMap, name: str, register: Register) -> Iterator[str]:
    registers = profile.registers
    # A misspelt `estop` would otherwise be an emergency stop that nothing watches.
    letters = "".join(filter(str.isalnum, name.lower()))
    for known in (*SENSORS, *FLAGS, "setpoint", "phase"):
        if known not in registers and letters == known.replace("_", ""):
            yield f"write `{known}` for `{name}`"
    for other in register.needs:
        if other not in registers:
            yield f"there is no register `{other}`; {suggestion(other, registers)}"
        elif registers[other].needs:
            yield f"`{other}` must be a plain register, which names no other"
    units = registers.get(register.degrees or "")
    if units and not (units.names and set(units.names.values()) <= set(DEGREES)):
        yield f"`{register.degrees}` needs `names` from {', '.join(DEGREES)}"
    if register.range and not profile.sensors:
        yield "`range` needs a section `sensors` that lists the types of sensor"
    if register.when and not (name == "voltage" or register.alarm):
        yield "`if` is only for `voltage`, or for a register with an `alarm`"


def _reference_mistakes(profile: RegisterMap) -> Mistakes:
    registers = profile.registers
    written = list(_written(profile))
    for where, name, value in (*written, *_only_read(profile)):
        if name not in registers:
            yield where, f"there is no register `{name}`; {suggestion(name, registers)}"
        elif value is not None and not _fits(registers[name], value):
            yield where, f"{value:g} does not fit in `{name}`"
    for where, name, _ in written:
        if name in registers and not registers[name].writable:
            yield where, f"`{name}` is in the {registers[name].table} table, which cannot be written"


def _switch_mistakes(profile: RegisterMap, where: Where, switch: Switched) -> Mistakes:
    if all(name in profile.registers and switch.off.get(name, x) == x for name, x in switch.on.items()):
        yield where, "`off` must give another value to a register that `on` sets"
    if both := profile.setup.keys() & switch.off.keys():
        name = min(both)
        yield ("setup", name), f"`{name}` is switched off elsewhere in this map; remove it from `setup`"


def _ammeter_mistakes(profile: RegisterMap) -> Mistakes:
    has_ammeter = "current" in profile.registers
    if (profile.supplies or has_ammeter) and not profile.current_noise:
        yield ("supplies",), "give `current_noise`: the most that a current of zero may read"
    if profile.supplies and not has_ammeter:
        yield ("supplies",), "a device with supplies needs a register named `current` that measures them"


def _firmware_mistakes(profile: RegisterMap) -> Mistakes:
    phase = profile.registers.get("phase")
    phases = set(phase.names.values()) if phase else set()
    if profile.firmware and not {"idle", "done"} <= phases <= set(PHASES):
        yield ("firmware",), f"this needs a register `phase` with `names` from {', '.join(PHASES)}"


def _watchdog_mistakes(profile: RegisterMap) -> Mistakes:
    if not (watchdog := profile.watchdog):
        return
    if profile.heartbeat:
        yield ("heartbeat",), "`watchdog` replaces `heartbeat`; give its register as the watchdog's `feed`"
    if watchdog.start and not (watchdog.armed or watchdog.settings):
        yield ("watchdog", "start"), "nothing verifies `start`; give `armed`, or move it to `settings`"


def _fits(register: Register, value: float) -> bool:
    try:
        register.encode((value - register.offset) / register.scale)
    except ValueError:
        return False
    return True


_References = Iterator[tuple[Where, str, float | None]]  # a register, and its value if the map fixes that
_NAME_A_REGISTER = ("current", "ceiling", "cutoff", "cycles", "compensation", "timeout", "feed")
_ONLY_READ = ("armed", "expired")


def _written(profile: RegisterMap) -> _References:
    parts: dict[tuple[str, ...], Strict | None] = {("supplies", k): v for k, v in profile.supplies.items()}
    parts |= {("firmware",): profile.firmware, ("chamber",): profile.chamber, ("watchdog",): profile.watchdog}
    for where, part in parts.items():
        for key, entry in part or ():
            if isinstance(entry, dict) and key not in _ONLY_READ:
                yield from (((*where, key, name), name, value) for name, value in entry.items())
            elif entry is not None and key in _NAME_A_REGISTER:
                yield (*where, key), entry, None
    yield from ((("setup", name), name, value) for name, value in profile.setup.items())
    yield from (
        (("registers", name), each.range, None) for name, each in profile.registers.items() if each.range
    )
    if profile.heartbeat:
        yield ("heartbeat", "to"), profile.heartbeat.to, profile.heartbeat.value
    if "setpoint" in profile.registers:
        yield ("registers", "setpoint"), "setpoint", None


def _only_read(profile: RegisterMap) -> _References:
    yield from ((("identity", name), name, None) for name in profile.identity)
    if watchdog := profile.watchdog:
        for key in _ONLY_READ:
            yield from ((("watchdog", key, name), name, x) for name, x in getattr(watchdog, key).items())
        if watchdog.expiries:
            yield ("watchdog", "expiries"), watchdog.expiries, None
