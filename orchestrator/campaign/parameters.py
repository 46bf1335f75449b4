"""`$name` in a value stands for a parameter of the campaign, or the value of a `for_each` around it."""

import re
from collections.abc import Mapping

from orchestrator.errors import BadInput
from orchestrator.parsing.document import fold, suggestion
from orchestrator.parsing.tree import Node, read_tree
from orchestrator.parsing.units import shown

_NAME = "[A-Za-z_][A-Za-z0-9_]*"
_MENTION = re.compile(rf"\$(?:\$|({_NAME})|\{{({_NAME})\}})")
_LONGEST = 1000
_LATER = ("steps", "else", "procedures", "defaults", "parameters")  # filled in where each step is compiled

Values = Mapping[str, Node]
Remark = tuple[int, str]  # a line, and the mistake on it


def parent_node(parts: dict[object, Node], line: int, is_list: bool = False) -> Node:
    values = {key: part.value for key, part in parts.items()}
    size = 1 + sum(part.size for part in parts.values())
    return Node(list(values.values()) if is_list else values, line, parts, size)


def as_node(value: object, line: int) -> Node:
    """A node for a value that no line of the file spells out."""
    if isinstance(value, dict | list):
        pairs = value.items() if isinstance(value, dict) else enumerate(value)
        return parent_node({key: as_node(each, line) for key, each in pairs}, line, isinstance(value, list))
    return Node(value, line, {})


def declared(section: Node, given: Mapping[str, str], remarks: list[Remark]) -> Values:
    """The parameters' values. The n-th of those `given` with --set has the line -n."""
    values = {}
    for name, node in section.parts.items() if isinstance(section.value, dict) else ():
        if not re.fullmatch(_NAME, str(name)) or fold(name) in values:
            remarks.append((node.line, f"{shown(name)} needs a name of its own, of letters, digits and `_`"))
        if isinstance(node.value, dict) or any(part.parts for part in node.parts.values()):
            remarks.append((node.line, f"the parameter {shown(name)} must be one value or a list of values"))
        values[fold(name)] = node
    for index, (name, text) in enumerate(given.items(), 1):
        try:
            values[fold(name)] = as_node(_given_value(name, text, values), -index)
        except ValueError as error:
            remarks.append((-index, str(error)))
    for name, node in values.items():
        if node.value is None:
            remarks.append((node.line, f"`{name}` has no value; give one here or with `--set {name}=VALUE`"))
    return values


def _given_value(name: str, text: str, values: Values) -> object:
    """The text of a --set, as a list if the parameter is one."""
    if fold(name) not in values:
        raise ValueError(f"the campaign has no such parameter; {suggestion(name, values)}")
    if not isinstance(values[fold(name)].value, list):
        return text.strip()
    try:
        return read_tree(f"[{text.strip().removeprefix('[').removesuffix(']')}]", name)[0].value
    except BadInput:
        raise ValueError(f"expected values with commas between them, not {shown(text)}") from None


def filled(node: Node, values: Values, remarks: list[Remark]) -> Node:
    """The node with its mentions replaced. A value that is only a mention takes the parameter's line."""
    if node.parts:
        parts = {
            k: part if fold(k) in _LATER else filled(part, values, remarks) for k, part in node.parts.items()
        }
        return parent_node(parts, node.line, isinstance(node.value, list))
    if not isinstance(node.value, str) or "$" not in node.value:
        return node

    def look_up(mention: re.Match[str]) -> Node:
        name = mention[1] or mention[2]
        if name and fold(name) in values:
            return values[fold(name)]
        if name:
            remarks.append((node.line, f"{shown(mention[0])} is not a parameter; {suggestion(name, values)}"))
        return Node(mention[0] if name else "$", node.line, {})

    if whole := _MENTION.fullmatch(node.value):
        return look_up(whole)
    if len(node.value) <= _LONGEST:
        text = _MENTION.sub(lambda mention: str(look_up(mention).value)[:_LONGEST], node.value)
        if len(text) <= _LONGEST:
            return Node(text, node.line, {})
    remarks.append((node.line, f"with its parameters this text is longer than {_LONGEST:,} characters"))
    return Node("", node.line, {})
