"""From a campaign file to a Program, or to a list of all its mistakes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path, PurePath

from orchestrator.campaign import profile_table as profile
from orchestrator.campaign.backstops import with_backstops
from orchestrator.campaign.checks import battery_mistakes, instruction_mistakes
from orchestrator.campaign.compile_context import CompileContext, Mistake
from orchestrator.campaign.compiler import Compiler, Scope, part
from orchestrator.campaign.limits import LimitsSection
from orchestrator.campaign.parameters import Remark, declared, filled
from orchestrator.campaign.sections import BatterySection, Campaign
from orchestrator.errors import BadInput, Problem
from orchestrator.model.program import CampaignSource, Limits, Program, Undervoltage
from orchestrator.parsing import tree, units
from orchestrator.parsing.document import refuse
from orchestrator.parsing.text import read_text

MAX_PROFILE_BYTES = 4 * profile.MAX_BYTES  # of all the profiles together
# Stands in for a faulty `limits` section, so that the steps are still checked for everything else.
_NO_LIMITS = Limits((Undervoltage(0.0),), math.inf, math.inf, math.inf, math.inf)


def load(path: Path | str, parameters: Mapping[str, str] = {}) -> Program:
    """Compiles the campaign at `path`, with `parameters` in place of its own."""
    folder = Path(path).parent
    source = CampaignSource(str(path), read_text(path, tree.MAX_BYTES), dict(parameters))
    return _compile(source, lambda name: read_text(folder / name.replace("\\", "/"), profile.MAX_BYTES))


def compile_source(source: CampaignSource) -> Program:
    """Compiles a stored campaign again. Reads no file."""

    def stored(name: str) -> str:
        if name not in source.files:
            raise BadInput(Problem(name, 0, "this file was not stored with the campaign"))
        return source.files[name]

    return _compile(source, stored)


def _compile(source: CampaignSource, read: Callable[[str], str]) -> Program:
    root, problems = tree.read_tree(source.text, source.name)
    remarks: list[Remark] = []
    values = declared(part(root, "parameters"), source.parameters, remarks)
    root = filled(root, values, remarks)
    compiler = Compiler(_capacity_ah(root), remarks)
    campaign = compiler.read(Campaign, root)
    battery, section = (campaign.battery, campaign.limits) if campaign else _valid_sections(root, compiler)
    limits = section.compiled() if section else _NO_LIMITS
    profiles = _Profiles(read, compiler.capacity_ah)
    if battery:
        compiler.context = CompileContext(battery, limits, profiles.get)
        for key, message in battery_mistakes(battery.compiled(), limits):
            remarks.append((part(part(root, "battery"), key).line, message))
    compiler.compile(root, Scope(values, campaign.sample_every if campaign else 1.0))

    remarks += instruction_mistakes(compiler.instructions, limits)
    if problems or remarks or not campaign:
        raise refuse(problems + [_located(source, *remark) for remark in remarks])

    battery, on = campaign.battery, campaign.sample_on
    program = Program(
        campaign.name or PurePath(source.name).stem,
        replace(source, files=profiles.texts),
        battery.compiled(),
        limits,
        tuple(compiler.instructions),
        sample_on_v=on.voltage or battery.end_of_discharge / 200,
        sample_on_a=on.current or max(battery.capacity / 20, 0.05),
    )
    return with_backstops(program)


def _capacity_ah(root: tree.Node) -> float:
    """C-rates need the capacity before anything is validated. A faulty one is reported with its section."""
    try:
        return abs(units.CHARGE.parse(part(part(root, "battery"), "capacity").value)) or 1.0
    except ValueError:
        return 1.0


def _valid_sections(
    root: tree.Node, compiler: Compiler
) -> tuple[BatterySection | None, LimitsSection | None]:
    quiet = Compiler(compiler.capacity_ah, [])
    return quiet.read(BatterySection, part(root, "battery")), quiet.read(LimitsSection, part(root, "limits"))


def _located(source: CampaignSource, line: int, message: str) -> Problem:
    if line < 0:
        return Problem(f"--set {list(source.parameters)[-line - 1]}", 0, message)
    return Problem(source.name, line, message)


class _Profiles:
    """Reads each profile once, and keeps its text for the run to store."""

    def __init__(self, read: Callable[[str], str], capacity_ah: float) -> None:
        self.read, self.capacity_ah = read, capacity_ah
        self.texts: dict[str, str] = {}
        self.attempt = cache(self._attempt)

    def get(self, name: str, positive_charges: bool) -> profile.ProfileTable:
        if isinstance(found := self.attempt(name, positive_charges), str):
            raise Mistake(found)
        return found

    def _attempt(self, name: str, positive_charges: bool) -> profile.ProfileTable | str:
        if sum(map(len, self.texts.values())) > MAX_PROFILE_BYTES:
            return f"the profiles together are over the limit of {MAX_PROFILE_BYTES:,} bytes"
        try:
            self.texts[name] = self.texts.get(name) or self.read(name)
            return profile.read_profile(self.texts[name], name, positive_charges, self.capacity_ah)
        except BadInput as error:
            return str(error)
