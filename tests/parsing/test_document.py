from typing import Literal

import pytest

from orchestrator.errors import BadInput
from orchestrator.parsing.document import Strict, parse
from orchestrator.parsing.units import Volts


class Part(Strict):
    volts: Volts
    name: str = ""
    gain: float = 1.0
    state: Literal["on", "off"] = "on"


class Whole(Strict):
    parts: list[Part]


def test_yaml_1_2_in_any_letter_case():
    text = "Parts:\n  - {VOLTS: 10,5 V, name: 1.10, gain: 1e-3, state: Off}\n  - volts: 1 V\n    name: 007\n"
    document = parse(text, "f", Whole)
    assert [dict(each) for each in document.value.parts] == [
        {"volts": 10.5, "name": "1.10", "gain": 0.001, "state": "off"},
        {"volts": 1.0, "name": "007", "gain": 1.0, "state": "on"},
    ]
    assert str(document.problem(("parts", 1, "name"), "no")) == "f:4: no"
    assert document.line(("parts", 1, "gain")) == 3


def test_aliases_and_merges():
    parts = parse("parts:\n- &a {volts: 1 V, name: a}\n- {<<: *a, name: b}\n", "f", Whole).value.parts
    assert [(each.volts, each.name) for each in parts] == [(1, "a"), (1, "b")]


def test_all_mistakes_come_at_once():
    text = "parts:\n- volt: 1 V\n- volts: 1 V\n  volts: 2 V\n  Volts: 3 V\n- {gain: .nan}\n"
    with pytest.raises(BadInput) as raised:
        parse(text, "f", Whole)
    assert str(raised.value).splitlines() == [
        "f:2: unknown key `volt`; did you mean `volts`?",
        "f:4: `volts` is repeated from line 3; keep one",
        "f:5: `Volts` repeats `volts`; keep one",
        "f:6: `parts` needs `volts`",
        "f:6: gain: expected a number, not `.nan`",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        pytest.param("# nothing\n", "empty", id="empty"),
        pytest.param("#" * 256_001, "larger than", id="size"),
        ("a: &a [*a]", "needs a finished"),
        ('a: "C:\\0"', "single quotes"),
        ("a: !include b", "tags"),
        ("a: 1\n---\nb: 2", "f:3: a second document"),
        ("a:\n\tb: 1", "f:2: .* tab"),
        ("a: {b: 1\nc: 2\nd: 3", "f:1: .*closing bracket"),
    ],
)
def test_unreadable_files(text, cause):
    with pytest.raises(BadInput, match=cause):
        parse(text, "f", Whole)
