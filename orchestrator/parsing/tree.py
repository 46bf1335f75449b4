"""YAML 1.2 text as plain values that remember their lines, within limits on size, depth and aliases."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from orchestrator.errors import BadInput, Problem
from orchestrator.parsing.text import check_size
from orchestrator.parsing.units import shown

MAX_BYTES = 256_000
MAX_DEPTH = 40
MAX_VALUES = 20_000  # with every alias written out


class _Whole(int):
    """A number that still reads as it was written where text is wanted: a label `007` stays `007`."""

    written: str

    def __str__(self) -> str:
        return self.written


class _Real(float):
    written: str

    def __str__(self) -> str:
        return self.written


@dataclass(frozen=True)
class Node:
    """A value, and the line of its key (in a list, its own line). `parts` are the nodes inside it."""

    value: Any
    line: int
    parts: dict[Any, "Node"]
    size: int = 1
    depth: int = 0


def read_tree(text: str, name: str) -> tuple[Node, list[Problem]]:
    """The file's one document, and its repeated keys. Any other fault stops the reading with BadInput."""
    check_size(name, len(text), MAX_BYTES)
    # Text pasted from a web page is indented with no-break spaces, which YAML would take for letters.
    text = re.sub("[\xa0\u2007\u202f]", " ", text.lstrip("\ufeff"))
    text = re.sub(r"(?<![ \t])[ \t]+(?=#|$)", lambda gap: gap[0].replace("\t", " "), text, flags=re.MULTILINE)
    reader = _Reader(name, YAML(typ="safe", pure=True).parse(text))
    try:
        return reader.document(), reader.repeats
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:  # ruamel raises all four
        raise BadInput(_syntax_problem(error, text, name)) from None


def _syntax_problem(error: Exception, text: str, name: str) -> Problem:
    if not isinstance(error, MarkedYAMLError) or not error.problem_mark:
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        return Problem(name, line, f"this is not valid YAML: {str(error).splitlines()[0]}")
    mark, context = error.problem_mark, error.context or ""
    if text[mark.index : mark.index + 1] == "\t":
        return Problem(name, mark.line + 1, "YAML does not allow a tab here; use spaces")
    if error.context_mark and re.search("flow (mapping|sequence)|quoted|simple key", context):
        mark, advice = error.context_mark, "look for a missing colon, comma, closing bracket or quote"
    else:
        advice = "check the indentation, put a space after each colon, and quote text that holds `: `"
    return Problem(name, mark.line + 1, f"this is not valid YAML ({error.problem}); {advice}")


class _Reader:
    """Builds nodes from the parser's events, so that a limit stops it before the rest is parsed."""

    def __init__(self, name: str, stream: Iterator[Any]) -> None:
        self.name, self.stream = name, stream
        self.anchors: dict[str, Node] = {}
        self.repeats: list[Problem] = []
        self.values = 0

    def refusal(self, line: int, message: str) -> BadInput:
        return BadInput(Problem(self.name, line, message))

    def document(self) -> Node:
        root = None
        for event in self.stream:
            if isinstance(event, events.NodeEvent) and (node := self.node(event, 0)).value is not None:
                if root:
                    raise self.refusal(node.line, "a second document begins here; remove the `---` above")
                root = node
        if not root:
            raise self.refusal(0, "the file is empty")
        return root

    def node(self, event: Any, depth: int) -> Node:
        line = event.start_mark.line + 1
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.refusal(line, f"`*{event.anchor}` needs a finished `&{event.anchor}` above it")
            node = self.anchors[event.anchor]
            self.count(node.size, depth + node.depth, line)
            return node
        self.count(1, depth, line)
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:(str|int|float|bool|null|map|seq)", event.tag):
            raise self.refusal(line, f"tags such as {shown(event.tag)} are not read; remove it, or quote it")
        if isinstance(event, events.ScalarEvent):
            if re.search("[\x00-\x08\x0b-\x1f\ud800-\udfff]", event.value):
                raise self.refusal(line, "a backslash here makes a control character; use single quotes")
            is_text = event.tag.endswith("str") if event.tag else event.style
            node = Node(event.value if is_text else _scalar(event.value), line, {})
        else:
            node = self.collection(event, line, depth)
        if event.anchor:
            self.anchors[event.anchor] = node
        return node

    def count(self, size: int, depth: int, line: int) -> None:
        self.values += size
        if depth > MAX_DEPTH:
            raise self.refusal(line, f"this is nested deeper than the limit of {MAX_DEPTH} levels")
        if self.values > MAX_VALUES:
            raise self.refusal(line, f"the file holds more than {MAX_VALUES:,} values, counting its aliases")

    def collection(self, start: Any, line: int, depth: int) -> Node:
        items = []
        while not isinstance(event := next(self.stream), events.CollectionEndEvent):
            items.append(self.node(event, depth + 1))
        size = 1 + sum(item.size for item in items)
        height = 1 + max((item.depth for item in items), default=0)
        if isinstance(start, events.SequenceStartEvent):
            return Node([item.value for item in items], line, dict(enumerate(items)), size, height)
        parts = self.pairs(items, start.flow_style)
        return Node({key: part.value for key, part in parts.items()}, line, parts, size, height)

    def pairs(self, items: list[Node], in_braces: bool) -> dict[Any, Node]:
        parts: dict[Any, Node] = {}
        merged: dict[Any, Node] = {}
        last = None
        for key, item in zip(items[::2], items[1::2], strict=True):
            if isinstance(key.value, dict | list):
                raise self.refusal(key.line, "a key must be a word; look for doubled brackets")
            if in_braces and last in parts and _split_at_comma(parts[last], key, item):
                parts[last] = Node(f"{parts[last].value},{key.value}", parts[last].line, {})
            elif key.value == "<<":
                for source in item.parts.values() if isinstance(item.value, list) else [item]:
                    if not isinstance(source.value, dict):
                        raise self.refusal(key.line, "`<<` takes keys and values, as in `<<: *name`")
                    merged = source.parts | merged
            elif key.value in parts:
                message = f"{shown(key.value)} is repeated from line {parts[key.value].line}; keep one"
                self.repeats.append(Problem(self.name, key.line, message))
            else:
                parts[key.value] = Node(item.value, key.line, item.parts, item.size, item.depth)
            last = key.value
        return merged | parts


def _split_at_comma(before: Node, key: Node, item: Node) -> bool:
    """Whether YAML has cut `{below: 10,5 V}` into `below: 10` and a key `5 V` with no value."""
    return (
        item.value is None
        and not isinstance(before.value, dict | list)
        and bool(re.search(r"\d$", str(before.value)) and re.match(r"\d", str(key.value)))
    )


def _scalar(text: str) -> Any:
    """A plain scalar under the core schema: `off` is a word and `1e-3` a number."""
    value: _Whole | _Real
    if text in ("", "~", "null", "Null", "NULL"):
        return None
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"[-+]?[0-9]{1,30}", text):
        value = _Whole(text)
    elif re.fullmatch(r"0x[0-9a-fA-F]{1,30}|0o[0-7]{1,30}", text):
        value = _Whole(text, 0)
    elif len(text) < 40 and re.fullmatch(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]{1,2})?", text):
        value = _Real(text)
    else:
        return text
    value.written = text
    return value
