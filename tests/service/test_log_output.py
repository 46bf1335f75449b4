import logging
import os
import pty
import signal
import termios

import pytest

from orchestrator.service import log_output
from orchestrator.service.log_output import NonBlockingHandler
from tests.service.station import ENDLESS
from tests.support import eventually, started


def test_lines_that_do_not_fit_are_dropped_and_counted(monkeypatch):
    monkeypatch.setattr(log_output, "MOST_LINES", 10)
    monkeypatch.setattr(log_output, "LAST_WAIT_S", 0.0)
    reading, writing = os.pipe()
    handler = NonBlockingHandler(descriptor=writing)
    for _ in range(500):  # far more than the pipe holds, and nobody reads it yet
        handler.handle(logging.makeLogRecord({"msg": "x" * 2000}))
    handler.flush()
    accounted_for = dropped = 0
    with os.fdopen(reading) as pipe:
        while accounted_for < 500:
            line = pipe.readline()
            count = int(line.split()[0]) if "were dropped" in line else 0
            accounted_for, dropped = accounted_for + (count or 1), dropped + count
    os.close(writing)
    assert accounted_for == 500 and dropped > 400


@pytest.mark.slow
def test_a_terminal_stopped_with_ctrl_s_delays_no_switch_off_alert_or_exit(alerting, hook):
    station, (keyboard, terminal) = alerting(speed=1, poll="0.1 s"), pty.openpty()
    with started("serve", "--config", station.config, stdout=terminal, stderr=terminal) as process:
        eventually(lambda: station.rows("SELECT * FROM channels"))
        run = station.submit(ENDLESS)
        station.until_live("a", "load")
        termios.tcflow(terminal, termios.TCOOFF)
        station.must("note", "this is logged")
        station.lab.inject("estop")
        station.until(run, "tripped")
        assert station.lab.live() == set() and hook.message("lab1/a: trip")
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
    os.close(keyboard)
    os.close(terminal)
