"""`analyze fade`: the end of life, from capacity by cycle."""

import re
from dataclasses import asdict
from pathlib import Path

import numpy as np

from orchestrator.errors import BadInput
from orchestrator.importers.capacities import read_capacities
from orchestrator.importers.columns import conversion
from orchestrator.importers.printing import Answer
from orchestrator.importers.source import Hints


def fade(path: Path, hints: Hints, limit: str) -> Answer:
    cycles, capacities, source = read_capacities(path, hints)
    # Imported only once a long log has been let go, so that SciPy does not add to the peak of memory.
    from orchestrator.analysis.fade import finished, forecast, without_part_cycles

    capacities = without_part_cycles(capacities)
    if not finished(capacities).any():
        raise source.refusal("no capacity is above zero")
    first = float(capacities[finished(capacities)][0])
    limit_ah = _limit_ah(limit, first)
    if limit_ah >= np.nanmax(capacities):
        raise source.refusal(
            f"--end-of-life {limit} is above every capacity, the largest being {np.nanmax(capacities):.4g} Ah"
        )
    result = forecast(cycles, capacities, limit_ah)
    if result.ignored_cycles:
        shown = ", ".join(map(str, result.ignored_cycles[:20])) + ", ..." * (len(result.ignored_cycles) > 20)
        plural = "s" * (len(result.ignored_cycles) > 1)
        source.notes.append(f"Left out as part cycles or unfinished tests: cycle{plural} {shown}.")
    lines = [
        result.verdict,
        f"Limit: {limit_ah:.5g} Ah, {100 * limit_ah / first:.3g} % of the first capacity ({first:.5g} Ah).",
        f"Knee: {'none' if result.knee_cycle is None else f'cycle {result.knee_cycle}'}.",
    ]
    if result.straight_line_cycle and not result.observed:
        lines.append(f"A straight line through all the cycles gives cycle {result.straight_line_cycle}.")
    data = {key: value for key, value in asdict(result).items() if key != "curve"}
    return Answer(data | {"end_of_life_ah": limit_ah, "source": asdict(source)}, lines, [source])


def _limit_ah(text: str, first_ah: float) -> float:
    if (match := re.fullmatch(r"\s*(\d*\.?\d+)\s*(\S+)\s*", text)) and (amount := float(match[1])):
        if match[2] == "%" and amount < 100:
            return first_ah * amount / 100
        if scale := conversion("capacity", match[2]):
            return amount * scale[0]
    raise BadInput(
        f"--end-of-life '{text}' must be a share of the first capacity, as 80%, or a capacity, as 1.4Ah"
    )
