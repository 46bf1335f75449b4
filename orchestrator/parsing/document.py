"""Checks a YAML file against a pydantic model, and reports every mistake with its line."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice
from typing import Any, Generic, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from orchestrator.errors import BadInput, Problem
from orchestrator.parsing.tree import Node, read_tree
from orchestrator.parsing.units import shown

T = TypeVar("T", covariant=True)
M = TypeVar("M", bound=BaseModel)
Where = Sequence[str | int]  # keys and list indices, from the top of the file
Mistakes = Iterator[tuple[Where, str]]


def fold(word: object) -> str:
    """The spelling under which `Sample-Every` and `sample_every` are one key."""
    return re.sub(r"[-\s]", "_", str(word).strip().lower())


def suggestion(word: object, known: Iterable[str]) -> str:
    """How a message about an unknown word ends: with the nearest known one, or else with all of them."""
    known = list(islice(known, 100))  # comparing is slow
    if close := get_close_matches(fold(word)[:60], known, 1):
        return f"did you mean `{close[0]}`?"
    return f"choose from {', '.join(known[:40])}" if known else "there is none to choose from"


@dataclass(frozen=True)
class _Stray:
    """Replaces the value of a key that a model will refuse, to carry the advice into pydantic's error."""

    message: str


class Strict(BaseModel):
    """A part of a user's file. Keys and fixed words are read in any letter case; other keys are refused."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {} if given is None else given
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        spelling = {fold(key): key for key in fields}
        result: dict[str, Any] = {}
        for written, value in given.items():
            key = written if written in fields else spelling.get(fold(written))
            if key is None:
                advice = "put a space after the colon" if ":" in str(written) else suggestion(written, fields)
                result[str(written)] = _Stray(f"unknown key {shown(written)}; {advice}")
            elif key != written and (key in given or key in result):
                result[str(written)] = _Stray(f"{shown(written)} repeats `{key}`; keep one")
            else:
                words = _words(fields[key].annotation) if isinstance(value, str) else []
                same = [word for word in words if fold(word) == fold(value)]
                result[key] = same[0] if len(same) == 1 else value
        return result


def _words(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [word for word in get_args(annotation) if isinstance(word, str)]
    return [word for part in get_args(annotation) for word in _words(part)]


@dataclass(frozen=True)
class Document(Generic[T]):
    """What a file says, and where it says it."""

    value: T
    name: str
    root: Node

    def line(self, path: Where) -> int:
        """The line of the value at `path`, or of the nearest thing around it that the file holds."""
        return self._find(path)[0].line

    def problem(self, path: Where, message: str) -> Problem:
        return Problem(self.name, self.line(path), message)

    def explain(self, error: ValidationError, under: Where = ()) -> list[Problem]:
        """Pydantic's findings about the value at `under`, in plain words."""
        details = error.errors(include_url=False)
        strays = [each for each in details if isinstance(each["input"], _Stray)]
        # A misspelt key is one mistake, though it also leaves the right key missing.
        meant = {(each["loc"][:-1], each["input"].message.rpartition("mean ")[2]) for each in strays}
        problems = []
        for each in details:
            place = each["loc"]
            if each["type"] == "missing" and (place[:-1], f"`{place[-1]}`?") in meant:
                continue
            if each["type"] == "too_short" and each["input"]:  # short only of the items already refused
                continue
            node, key = self._find((*under, *place))
            problems.append(Problem(self.name, node.line, _wording(each, key)))
        return problems

    def _find(self, path: Where) -> tuple[Node, str]:
        """The node and its key. Parts that the file lacks, such as pydantic's union tags, are passed over."""
        node, name = self.root, ""
        for part in path:
            key = part if part in node.parts else next((k for k in node.parts if fold(k) == fold(part)), None)
            if key is not None:
                name = str(key) if isinstance(node.value, dict) else name
                node = node.parts[key]
        return node, name


_EXPECTED = {
    "keys and values (`key: value`)": ("model", "dict", "dataclass"),
    "a list, such as `[a, b]`": ("list", "tuple", "set", "frozen"),
    "a whole number": ("int",),
    "a number": ("float", "finite"),
    "true or false": ("bool",),
    "text": ("string",),
}


def _wording(error: ErrorDetails, key: str) -> str:
    kind, given = error["type"], error["input"]
    context: Mapping[str, Any] = error.get("ctx", {})
    if isinstance(given, _Stray):
        return given.message
    if kind == "missing":
        return f"{f'`{key}`' if key else 'the file'} needs `{error['loc'][-1]}`"
    expected = next((text for text, kinds in _EXPECTED.items() if kind.split("_")[0] in kinds), None)
    if kind in ("value_error", "assertion_error"):
        message = str(context["error"])
    elif kind == "too_short" and context["min_length"] == 1:
        message = "the list is empty"
    elif expected and not context.keys() - {"class_name"}:
        message = f"expected {expected}, not {shown(given)}"
    else:
        message = re.sub("^(Input|String|Tuple|List) should", "must", error["msg"]).replace("'", "`")
        message = message.replace(" after validation", "")
        message += "" if kind in ("too_short", "too_long") else f", not {shown(given)}"
    return f"{key}: {message}" if key else message


def refuse(problems: Iterable[Problem]) -> BadInput:
    """Every mistake once, in the order of the file."""
    return BadInput(*sorted(set(problems)))


def parse(text: str, name: str, model: type[M]) -> Document[M]:
    """Reads `text` as a `model`, or raises BadInput with all its mistakes."""
    root, problems = read_tree(text, name)
    try:
        value = model.model_validate(root.value)
    except ValidationError as error:
        raise refuse(problems + Document(None, name, root).explain(error)) from None
    if problems:
        raise refuse(problems)
    return Document(value, name, root)
