"""The command line. Exit status: 0 done, 2 bad input, 3 the run tripped, 1 anything else."""

import io
import os
import sys

from orchestrator.errors import BadInput, Failure


def main() -> None:
    from orchestrator.cli.app import app

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads spin, and would starve the polls
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Ω and °C under an ASCII locale
    try:
        app(prog_name="orchestrator")
    except Failure as failure:
        print(failure, file=sys.stderr)
        sys.exit(2 if isinstance(failure, BadInput) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains as it exits
    except OSError as error:
        sys.exit(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except Exception as error:
        if not type(error).__module__.startswith("sqlalchemy"):  # which only some commands import
            raise
        from orchestrator.errors import reason

        sys.exit(f"the database failed: {reason(error)}")
