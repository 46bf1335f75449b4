"""The simulated laboratory: batteries, chambers, faults and the time that they share.

    world = World(program.battery, [parse_fault("runaway@5h")])
    chamber = world.add_chamber()
    cell = world.add_cell(chamber)
    chamber.setpoint_degc = 60
    cell.connect("load", -65)  # or cell.connect("charger", 30, ceiling_v=14.4)
    world.ticks.append(lambda seconds: cell.disconnect("load") if cell.voltage_v < 10 else None)
    world.advance(3600)
    cell.voltage_v, cell.current_through("load"), cell.degc, "estop" in world.faults

A DAQ's output and its inputs are separate, so either may start first or stop early:

    cell.play("daq", levels_a, rate_hz, ceiling_v=13.65)
    trace = cell.record(seconds)
    world.advance(seconds)
    voltage_v, current_a = trace.sample(sample_rate_hz, skew_s)

Nothing here is thread-safe or reads a clock. Callers on several threads share one lock.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from orchestrator.model.program import Battery
from orchestrator.twin.batteries import chemistry_of
from orchestrator.twin.cell import Cell
from orchestrator.twin.chamber import Chamber
from orchestrator.twin.faults import Fault, known
from orchestrator.twin.step_size import StepSize

STEP_S = 10.0


class World:
    def __init__(self, battery: Battery, faults: Iterable[Fault] = (), seed: int = 0) -> None:
        self.battery = battery
        self.now_s = 0.0
        self.cells: list[Cell] = []
        self.chambers: list[Chamber] = []
        self.faults: set[str] = set()  # those active now; change it through `inject` and `clear`
        self.ticks: list[Callable[[float], None]] = []  # each is called after every sub-step, with its length
        self.step_s = STEP_S  # the longest sub-step; shorten it for a device that must act sooner
        self.adaptive = False  # sub-steps may be longer than `step_s` while the batteries change slowly
        self._step_sizes: list[StepSize] = []
        self.rng = np.random.default_rng(seed)  # for the devices' noise; the physics has none
        self._due: list[tuple[float, bool, str]] = []  # when, whether it begins, and which fault
        for fault in faults:
            self._due.append((fault.at_s, True, fault.kind))
            if math.isfinite(fault.for_s):
                self._due.append((fault.at_s + fault.for_s, False, fault.kind))
        self._due.sort()
        self._inject_due()

    def add_chamber(self) -> Chamber:
        self.chambers.append(Chamber())
        return self.chambers[-1]

    def add_cell(self, chamber: Chamber | None = None, soc: float = 1.0) -> Cell:
        """A new, rested battery. With no chamber it stands in the room."""
        chemistry = chemistry_of(self.battery)
        self.cells.append(Cell(chemistry, chamber or Chamber(), self.faults, soc))
        self._step_sizes.append(StepSize(self.cells[-1], self.battery.capacity_ah))
        return self.cells[-1]

    def advance(self, seconds: float, until: Callable[[], bool] | None = None) -> float:
        """`until` is asked after each sub-step. Returns the seconds that were left when it said to stop."""
        while seconds > 1e-9:
            step_s = seconds if seconds < self.step_s else self.step_s
            if self.adaptive and seconds > step_s and not self.faults:
                step_s = seconds
                for each in self._step_sizes:
                    if (allowed_s := each.next_s(self.now_s, self.step_s)) < step_s:
                        step_s = allowed_s
            if self._due:
                step_s = min(step_s, self._due[0][0] - self.now_s)
            for chamber in self.chambers:
                chamber.advance(step_s, self.faults)
            for cell in self.cells:
                cell.advance(step_s)
            self.now_s += step_s
            seconds -= step_s
            if self._due:
                self._inject_due()
            for tick in self.ticks:
                tick(step_s)
            if until is not None and until():
                return seconds
        return 0.0

    def inject(self, kind: str) -> None:
        self.faults.add(known(kind))
        for cell in self.cells:
            cell.rewire()

    def clear(self, kind: str) -> None:
        self.faults.discard(known(kind))
        for cell in self.cells:
            cell.rewire()

    def snapshot(self) -> dict[str, Any]:
        """The physics, as JSON. Sources and set-points belong to the devices, and are left out."""
        return {
            "now_s": self.now_s,
            "cells": [cell.snapshot() for cell in self.cells],
            "chambers": [chamber.degc for chamber in self.chambers],
        }

    def restore(self, stored: dict[str, Any]) -> None:
        """Carry on from a snapshot of a world with the same batteries and chambers.

        The faults stay those that this world was given, so a run resumed without its fault finds it mended.
        """
        self.now_s = stored["now_s"]
        self._inject_due()
        self.clear("cycler_reboot")  # one whose time has come is over
        for cell, state in zip(self.cells, stored["cells"], strict=True):
            cell.restore(state)
        for chamber, degc in zip(self.chambers, stored["chambers"], strict=True):
            chamber.degc = degc

    def _inject_due(self) -> None:
        while self._due and self._due[0][0] <= self.now_s + 1e-6:
            _, begins, kind = self._due.pop(0)
            (self.inject if begins else self.clear)(kind)
