"""However a file is damaged, the answer is a result in strict JSON or a refusal."""

import json
import math
import random

import pytest

from orchestrator.errors import BadInput
from orchestrator.importers.answers.capacity import capacity
from orchestrator.importers.answers.cycle_curves import curves, resistance
from orchestrator.importers.answers.fade import fade
from orchestrator.importers.answers.identification import identify
from orchestrator.importers.answers.impedance import fit, spectrum
from orchestrator.importers.source import Hints

CYCLE = "".join(
    f"2025-03-01 10:{k:02}:00,{12.8 - min(k, 50) / 30 - 0.2 * (2 < k < 50):.3f},{-3 * (2 < k < 50)},21\n"
    for k in range(60)
)
SINE = "".join(f"{k}\t{3.7 + 0.01 * math.sin(k / 3 - 0.3):.6f}\t{math.sin(k / 3):.6f}\n" for k in range(99))
ARC = "".join(f"{2**k},{(z := 5 + 10 / (1 + 1j * 2**k / 30)).real:.4f},{z.imag:.4f}\n" for k in range(12))
FADE = "".join(f"{n};{2 - n / 50 + n % 3 / 200:.4f}\n" for n in range(1, 13)).replace(".", ",")
COMMANDS = {
    "capacity": (
        400,
        "time,voltage,current,temp\n" + CYCLE,
        lambda path: capacity(path, Hints(), None),
    ),
    "resistance": (60, "t,v,i,temp\n" + CYCLE, lambda path: resistance(path, Hints(), 300)),
    "curves": (60, "t,v,i,temp\n" + CYCLE, lambda path: curves(path, Hints(), None)),
    "spectrum": (60, SINE, lambda path: spectrum(path, Hints(), None)),
    "fit": (60, "f,re,im\n" + ARC, lambda path: fit(path, Hints(), "R0-p(R1,C1)", None, None)),
    "fade": (50, "cycle;capacity\n" + FADE, lambda path: fade(path, Hints(), "80%")),
    "identify": (5, "t,v,i,temp\n" + CYCLE, lambda path: identify([path], [], Hints(), 6, 25, 0)),
}
JUNK = [*'\n\t,;"#-:. e0\0', "9.91e37", "1e29", "e-29", "nan", "inf", "1e999", "µ", "\n\n", "9" * 25, "time"]


def damaged(text, rng):
    data = bytearray(text.encode())
    for _ in range(rng.choice([1, 3, 12])):
        at, span = rng.randrange(len(data) + 1), rng.choice([1, 4, 40, 400])
        piece = rng.choice([b"", data[at : at + span] * 2, rng.randbytes(1), None, None, None])
        data[at : at + (span if piece is not None else rng.randrange(3))] = (
            rng.choice(JUNK).encode() if piece is None else piece
        )
    return data


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("command", COMMANDS)
def test_random_damage(tmp_path, command):
    rounds, text, run = COMMANDS[command]
    path, answered = tmp_path / "damaged.csv", 0
    for seed in range(rounds):
        path.write_bytes(damaged(text, random.Random(seed)))
        try:
            answer = run(path)
        except BadInput as error:
            assert str(error).startswith(str(path))
        else:
            assert json.loads(answer.json(), parse_constant=pytest.fail)
            assert str(path) in answer.text()
            answered += 1
    assert answered > rounds / 4
