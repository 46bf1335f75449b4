"""The errors a user is meant to read. The command line prints them without a traceback."""

from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class Problem:
    """One mistake in one file. Line 0 stands for the file as a whole."""

    file: str
    line: int
    message: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.message}" if self.line else f"{self.file}: {self.message}"


class Failure(Exception):
    """The job could not be done, for a reason that the message gives in full (exit status 1)."""


class BadInput(Failure):
    """The user's file or argument is wrong, and nothing was changed (exit status 2)."""

    def __init__(self, *problems: Problem | str) -> None:
        super().__init__("\n".join(map(str, problems)))
        self.problems = problems


def reason(error: BaseException) -> str:
    """The first line of an error. For a database error, that leaves out the SQL statement."""
    return (str(getattr(error, "orig", None) or error).strip().splitlines() or [type(error).__name__])[0]
