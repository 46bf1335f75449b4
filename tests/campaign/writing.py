"""Campaigns written in a test, around a fixed battery. The first step is on line `FIRST`."""

import pytest

from orchestrator.campaign.load import compile_source
from orchestrator.errors import BadInput
from orchestrator.model.program import CampaignSource

HEAD = """\
battery:
  capacity: 65 Ah
  end_of_discharge: 10.5 V
  bulk: {current: 30 A, voltage: 14.4 V}
  float: {current: 5 A, voltage: 13.65 V}
  compensation: {slope: -18 mV/degC}
limits:
  undervoltage: 9.35 V
  overvoltage: 15.2 V
  battery_temperature: 70 degC
steps:
"""
FIRST = HEAD.count("\n") + 1


def compiled(*steps, head=HEAD, tail="", parameters=None, files=None):
    text = head + "".join(f"  - {step}\n" for step in steps) + tail
    return compile_source(CampaignSource("test.yaml", text, parameters or {}, files or {}))


def last(*steps, **more):
    return list(compiled(*steps, **more).steps())[-1]


def mistakes(*steps, **more):
    with pytest.raises(BadInput) as raised:
        compiled(*steps, **more)
    return raised.value.problems


def ends(phase):
    return {each.name: each.value for each in phase.until}
