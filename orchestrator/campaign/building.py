"""Builds one Step from its word, and builds it again when the measured values that it uses are known."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from pydantic import ValidationError

from orchestrator.campaign.checks import current_mistakes
from orchestrator.campaign.compile_context import CompileContext, Mistake
from orchestrator.campaign.endings import StepWord
from orchestrator.campaign.measured import Amount, Basis
from orchestrator.model.program import Limits, Step
from orchestrator.parsing.document import Document
from orchestrator.parsing.tree import Node


def build_step(model: StepWord, keys: Node, used: Sequence[Amount], context: CompileContext) -> Step:
    """`model` was read from `keys`, with estimates for the measured values in `used`."""
    step = replace(model.build(context), timeout_s=model.timeout or math.inf, save=tuple(model.save.items()))
    held_degc, least_degc = context.chamber_degc, context.limits.min_charge_degc
    if step.charges and held_degc is not None and held_degc < least_degc:
        raise Mistake(
            f"this charges with the chamber at {held_degc:g} degC, under the `min_charge_temperature` limit "
            f"of {least_degc:g} degC; warm the battery first"
        )
    if not used:
        return step
    names = tuple(dict.fromkeys(each.of for each in used))
    return replace(step, measured=names, rebuild=partial(_rebuild, type(model), keys, context))


def _rebuild(
    word: type[StepWord], keys: Node, context: CompileContext, values: Mapping[str, float], limits: Limits
) -> Step | str:
    """The step with measured values in place of their estimates, or why it cannot run with them."""
    try:
        step = word.model_validate(keys.value, context=Basis(context.battery.capacity, values)).build(context)
    except ValidationError as error:
        return Document(None, "", keys).explain(error)[0].message
    except Mistake as mistake:
        return str(mistake)
    return next(current_mistakes(step, limits), step)
