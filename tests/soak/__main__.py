"""The soak test: python -m tests.soak [--runs 1000] [--first 0] [--only flaws|faults]"""

import argparse
import logging
import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from orchestrator.store.database import open_database
from tests.soak.trial import trial


def soak(engine, seeds, faulty):
    outcomes = []
    for seed in seeds:
        outcomes.append(outcome := trial(engine, seed, faulty))
        for problem in outcome.problems:
            print(f"seed {seed} {outcome.fault}: {problem}", flush=True)
    errors = [abs(error) for each in outcomes for error in each.errors]
    failed = sum(bool(each.problems) for each in outcomes)
    print(
        f"{len(outcomes)} simulated runs with {'one fault each' if faulty else 'flaws only'}: {failed} failed"
    )
    print(f"  {len(errors)} valid capacities; the worst is {max(errors, default=0):.3%} from the truth")
    for (fault, end), count in sorted(
        Counter((each.fault, each.cause or each.status) for each in outcomes).items()
    ):
        print(f"  {count:5} {fault and fault + ': '}{end}", flush=True)
    return failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", choices=["flaws", "faults"])
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    seeds = range(options.first, options.first + options.runs)
    with TemporaryDirectory() as folder:
        engine = open_database(Path(folder, "soak.db"), create=True)
        kinds = [kind for kind in ("flaws", "faults") if options.only in (None, kind)]
        return any([soak(engine, seeds, faulty=kind == "faults") for kind in kinds])  # noqa: C419  (run both)


if __name__ == "__main__":
    sys.exit(main())
