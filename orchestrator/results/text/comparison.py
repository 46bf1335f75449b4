"""A comparison, for the terminal or as JSON."""

from orchestrator.results.comparison.rows import COMPARISON_TABLES, ComparisonTables
from orchestrator.results.formatting import simulated, strict_json
from orchestrator.results.text.terminal import grids, print_parts


def print_comparison(found: ComparisonTables, as_json: bool) -> None:
    if as_json:
        tables = {name: found.table(name).records() for name in COMPARISON_TABLES}
        print(strict_json({"simulated": found.simulated, "findings": found.findings, **tables}))
        return
    print_parts([f"Comparison of {len(found.runs)} runs{simulated(found.simulated)}", *found.findings])
    print_parts(grids(*found.table("runs").cells(), keep=1))
