"""The one place where the bytes of a user's file become text."""

import codecs
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from orchestrator.errors import BadInput, Problem

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# With no mark, a wide encoding shows in where the zero bytes of its first characters fall.
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_STRAY = re.compile("[\udc80-\udcff]+")
# Four bytes in a row that are not ASCII, or three Shift-JIS pairs, which may end in ASCII.
_FOREIGN = re.compile(rb"[\x80-\xff]{4}|(?:[\x81-\x9f][@-~\x80-\xfc]){3}")
_REPEATS = re.compile(rb"(.)\1+")  # such as a rule of dashes
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]+")
BLOCK_BYTES = 2**18
LONGEST_LINE = 2**23  # characters
_NOT_TEXT = "this is not a text file, or it is damaged; save it as UTF-8 text"


def read_text(path: Path | str, max_bytes: int) -> str:
    """The whole text of a file, as `text_blocks` gives it."""
    with opened(path, max_bytes) as file:
        return "".join(text_blocks(file, str(path), max_bytes))


@contextmanager
def opened(path: Path | str, max_bytes: int) -> Iterator[BufferedIOBase]:
    """An ordinary file, open for reading. Any failure to read it becomes a message that names it."""
    name = str(path)
    try:
        if "\0" in name:
            raise FileNotFoundError
        status = Path(path).stat()
        if stat.S_ISDIR(status.st_mode):
            raise _refusal(name, "this is a folder; name a file in it")
        if not stat.S_ISREG(status.st_mode):  # opening a pipe or a serial port could wait for ever
            raise _refusal(name, "this is a pipe or a device; save the text as a file and name that")
        check_size(name, status.st_size, max_bytes)
        with Path(path).open("rb") as file:
            yield file
    except FileNotFoundError:
        raise _refusal(name, "there is no such file") from None
    except (OSError, UnicodeEncodeError) as error:
        raise _refusal(name, f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


def check_size(name: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise _refusal(name, f"the file is larger than the limit of {max_bytes:,} bytes")


def text_blocks(file: BufferedIOBase, name: str, max_bytes: int, strict: bool = True) -> Iterator[str]:
    """The text in blocks of whole lines, with `\\n` line ends.

    UTF-8, -16 and -32 are recognised, and anything else is taken as Windows-1252. Unless `strict`, stray
    control characters become U+FFFD, and the letters of other code pages are allowed to be garbled. That
    suits an instrument's export, where only the numbers matter.
    """
    line = 1
    for block in _whole_lines(_decoded(file, name, max_bytes), name):
        block = block.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        block = block.lstrip("\ufeff") if line == 1 else block
        if not block.isascii() and _STRAY.search(block):
            block = _as_windows_1252(block, name, line, strict)
        yield _without_controls(block, name, line, strict)
        line += block.count("\n")


def _refusal(name: str, message: str, line: int = 0) -> BadInput:
    return BadInput(Problem(name, line, message))


def _decoded(file: BufferedIOBase, name: str, max_bytes: int) -> Iterator[str]:
    data, size = file.read(BLOCK_BYTES), 0
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    encoding = marked or _ZEROS.get("".join("x" if byte else "0" for byte in data[:4]), "utf-8")
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if "utf-8" in encoding else "strict")
    try:
        while data:
            size += len(data)
            check_size(name, size, max_bytes)  # the file may be compressed, or still growing
            yield decoder.decode(data)
            data = file.read(BLOCK_BYTES)
        yield decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        raise _refusal(name, _NOT_TEXT) from None


def _whole_lines(pieces: Iterator[str], name: str) -> Iterator[str]:
    rest = ""
    for piece in pieces:
        rest += piece
        ended = rest.rstrip("\r")  # a last "\r" may be followed by "\n" in the next piece
        if cut := max(ended.rfind("\n"), ended.rfind("\r")) + 1:
            yield rest[:cut]
            rest = rest[cut:]
        elif len(rest) > LONGEST_LINE:
            raise _refusal(name, f"a line has over {LONGEST_LINE:,} characters, so this is not a text file")
    yield rest.rstrip("\x1a")  # DOS ended its files with this


def _as_windows_1252(block: str, name: str, first_line: int, strict: bool) -> str:
    """Only the bytes that are not UTF-8 are converted, so one pasted degree sign does not garble the rest."""
    for number, line in enumerate(block.split("\n") if strict else [], first_line):
        raw = line.encode("utf-8", "surrogateescape")
        if _STRAY.search(line) and _FOREIGN.search(_REPEATS.sub(rb"\1", raw)):
            cause = "this is neither UTF-8 nor Western text, so its letters would be garbled"
            raise _refusal(name, f"{cause}; save it as UTF-8", number)
    errors = "strict" if strict else "replace"
    try:
        return _STRAY.sub(
            lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", errors), block
        )
    except UnicodeDecodeError:
        raise _refusal(name, _NOT_TEXT) from None


def _without_controls(block: str, name: str, first_line: int, strict: bool) -> str:
    if not (first := _CONTROL.search(block)):
        return block
    cleaned, count = _CONTROL.subn("\ufffd", block)
    if strict or count > max(8, len(block) / 100):
        line = first_line + block.count("\n", 0, first.start())
        raise _refusal(name, "this is not a text file, or it is damaged here; save it as UTF-8 text", line)
    return cleaned
