"""The command line. Exit status: 0 done, 2 bad input, 3 the run tripped, 1 anything else."""

import io
import logging
import os
import sys

from orchestrator.errors import BadInput, Failure, reason
from orchestrator.service.log_output import NonBlockingHandler


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads spin, and would starve the polls
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Ω and °C under an ASCII locale
    try:
        _run_command()
    except Failure as failure:
        print(failure, file=sys.stderr)
        sys.exit(2 if isinstance(failure, BadInput) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains as it exits
    except OSError as error:
        sys.exit(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError:
        sys.exit("The computer ran out of memory. Close other programs, or give the command less to read.")
    except Exception as error:
        if not type(error).__module__.startswith("sqlalchemy"):  # which only some commands import
            raise
        sys.exit(f"the database failed: {reason(error)}")


def _run_command() -> None:
    from orchestrator.cli.app import app

    logging.lastResort = handler = NonBlockingHandler(logging.WARNING)
    try:
        app(prog_name="orchestrator")
    finally:
        for each in (handler, *logging.getLogger().handlers):  # so that an error is the last line
            each.flush()
