"""The published aging campaign, driven on the World with no engine."""

from dataclasses import dataclass

from orchestrator.model.program import Battery
from orchestrator.twin.circuit import Circuit
from orchestrator.twin.world import World

VRLA = Battery("NPL65-12i", "lead-acid", 65.0, 10.5, 14.4, 13.65, -0.018)
NMC = Battery("18650", "lithium-ion", 2.4, 3.0, 4.2)
HOUR = 3600.0


@dataclass
class Group:
    capacity_ah: float
    wear: float
    circuit: Circuit  # at 85 %


class Lab:
    """One battery in a chamber, which remembers the worst that it has seen."""

    def __init__(self, battery=VRLA, soc=1.0, faults=(), step_s=10.0):
        self.world = World(battery, faults)
        self.world.step_s = self.step_s = step_s
        self.chamber = self.world.add_chamber()
        self.cell = self.world.add_cell(self.chamber, soc)
        self.hottest_degc = self.highest_v = 0.0

    def run(self, seconds, current_a=0.0, ceiling_v=None, floor_v=None, until_v=-1.0):
        """Returns the net Ah put in. The ceiling is compensated for temperature."""
        cell, before = self.cell, self.cell.charged_ah - self.cell.discharged_ah
        for _ in range(round(seconds / self.step_s)):
            shift_v = self.world.battery.compensation_v_per_k * (cell.degc - 20)
            cell.connect("source", current_a, ceiling_v and ceiling_v + shift_v, floor_v)
            if cell.voltage_v < until_v:
                break
            self.world.advance(self.step_s)
            self.hottest_degc = max(self.hottest_degc, cell.degc)
            self.highest_v = max(self.highest_v, cell.voltage_v)
        self.last_v, self.last_a = cell.voltage_v, cell.current_a
        cell.disconnect("source")
        return cell.charged_ah - cell.discharged_ah - before

    def discharge(self, current_a, to_v):
        return -self.run(100 * HOUR, -current_a, until_v=to_v)

    def full_charge(self):
        self.run(3 * HOUR, 30, 14.4)
        self.run(12 * HOUR, 5, 13.65)

    def age_one_group(self):
        self.chamber.setpoint_degc = 60
        for _ in range(10):
            self.run(3 * HOUR, 30, 14.4)
            self.discharge(65, 10)
        self.chamber.setpoint_degc = None
        self.full_charge()
        capacity_ah = self.discharge(3.25, 10.5)
        self.full_charge()
        self.run(4 * HOUR)
        self.run(0.15 * capacity_ah / 5 * HOUR, -5, until_v=9.35)
        self.run(4 * HOUR)
        group = Group(capacity_ah, self.cell.wear, self.cell.circuit)
        self.discharge(3.25, 10.5)
        self.run(4 * HOUR)
        return group
