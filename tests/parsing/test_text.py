import os

import pytest

from orchestrator.errors import BadInput
from orchestrator.parsing.text import read_text

TEXT = "at: 60 °C\nfor: 5 µs\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, newline):
    (tmp_path / "f").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "f", 1000) == TEXT


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.mkdir(), "folder"),
        (os.mkfifo, "pipe"),
        (lambda path: path.write_bytes(b"PK\x03\x04\x14\x00"), "not a text file"),
        (lambda path: path.write_bytes(b"x" * 101), "limit of 100 bytes"),
    ],
)
def test_what_is_not_a_text_file_is_refused(tmp_path, make, cause):
    make(tmp_path / "f")
    with pytest.raises(BadInput, match=cause):
        read_text(tmp_path / "f", 100)


def test_a_stray_byte_does_not_garble_the_rest(tmp_path):
    (tmp_path / "f").write_bytes("5 µs, 60 ".encode() + b"\xb0C")
    assert read_text(tmp_path / "f", 100) == "5 µs, 60 °C"


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Батарея", "cp1251"),
        ("电池", "gbk"),
        ("バッテリー", "shift_jis"),
        ("鉛蓄電池", "shift_jis"),
        ("전지", "cp949"),
    ],
)
def test_another_alphabets_code_page_is_refused_and_not_garbled(tmp_path, name, encoding):
    (tmp_path / "f").write_bytes(f"for: 1 h\nname: {name}\n".encode(encoding))
    with pytest.raises(BadInput, match=r"f:2.*save it as UTF-8"):
        read_text(tmp_path / "f", 100)


@pytest.mark.parametrize("words", ["Größe, créée, ação, jäääär", "# ———————— 5 µs ±2°C", "„Äpfel“ 1 °±½"])
def test_western_accents_in_a_row_are_read(tmp_path, words):
    (tmp_path / "f").write_bytes(words.encode("cp1252"))
    assert read_text(tmp_path / "f", 100) == words


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("block", range(4, 12))
def test_a_block_may_end_inside_a_character_or_a_line_end(tmp_path, monkeypatch, encoding, block):
    monkeypatch.setattr("orchestrator.parsing.text.BLOCK_BYTES", block)
    (tmp_path / "f").write_bytes((3 * TEXT).replace("\n", "\r\n").encode(encoding))
    assert read_text(tmp_path / "f", 1000) == 3 * TEXT
