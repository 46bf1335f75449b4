"""What a device reports by itself. These are never screened or delayed."""

from orchestrator.engine.rules.rule import Poll, Rule, Violation


class EmergencyStop(Rule):
    def check(self, poll: Poll) -> Violation | None:
        return Violation("estop", "the emergency stop is pressed") if poll.reading.estop else None


class DeviceAlarm(Rule):
    def check(self, poll: Poll) -> Violation | None:
        return Violation("alarm", poll.reading.alarm) if poll.reading.alarm else None
