"""The one place where the bytes of a user's file become text."""

import codecs
import re
import stat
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
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")


def read_text(path: Path | str, max_bytes: int) -> str:
    """The file's text, as `decode` gives it."""
    name = str(path)
    try:
        status = Path(path).stat()
        if stat.S_ISDIR(status.st_mode):
            raise _refusal(name, "this is a folder; name a file in it")
        if not stat.S_ISREG(status.st_mode):  # opening a pipe or a serial port could wait for ever
            raise _refusal(name, "this is a pipe or a device; save the text as a file and name that")
        check_size(name, status.st_size, max_bytes)
        with Path(path).open("rb") as file:
            data = file.read(max_bytes + 1)  # it may have grown
    except FileNotFoundError:
        raise _refusal(name, "there is no such file") from None
    except (OSError, ValueError) as error:
        raise _refusal(name, f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    return decode(data, name, max_bytes)


def check_size(name: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise _refusal(name, f"the file is larger than the limit of {max_bytes:,} bytes")


def decode(data: bytes, name: str, max_bytes: int) -> str:
    """Text with `\\n` line ends. UTF-8, -16 and -32 are recognised; the rest is Windows-1252."""
    check_size(name, len(data), max_bytes)
    try:
        text = _characters(data, name)
    except UnicodeDecodeError:
        raise _refusal(name, "this is not a text file, or it is damaged; save it as UTF-8 text") from None
    text = text.rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise _refusal(name, "this is not a text file, or it is damaged here; save it as UTF-8 text", line)
    return text.lstrip("\ufeff")


def _refusal(name: str, message: str, line: int = 0) -> BadInput:
    return BadInput(Problem(name, line, message))


def _characters(data: bytes, name: str) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    try:
        return data.decode(_ZEROS.get("".join("x" if byte else "0" for byte in data[:4]), "utf-8"))
    except UnicodeDecodeError:
        # Only the bytes that are not UTF-8, so one pasted degree sign does not garble the rest.
        text = data.decode("utf-8", "surrogateescape")
        for number, line in enumerate(text.splitlines(), 1):
            raw = line.encode("utf-8", "surrogateescape")
            if _STRAY.search(line) and _FOREIGN.search(_REPEATS.sub(rb"\1", raw)):
                cause = "this is neither UTF-8 nor Western text, so its letters would be garbled"
                raise _refusal(name, f"{cause}; save it as UTF-8", number) from None
        return _STRAY.sub(lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252"), text)
