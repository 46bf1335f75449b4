"""Builds HTML. Every string is escaped, unless it is `Html`."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from html import escape
from importlib.resources import files
from typing import TypeAlias

MOST_ROWS = 200
VOID_ELEMENTS = ("input", "meta")
SHORT_TABLE = 8  # rows; a longer one begins folded


class Html(str):
    """Markup that is safe as it stands."""


Content: TypeAlias = str | Iterable["Content"] | None


def join(*content: Content) -> Html:
    return Html("".join(map(_markup, content)))


def _markup(content: Content) -> str:
    if isinstance(content, Html):
        return content
    return escape(content, quote=False) if isinstance(content, str) else join(*content or ())


def tag(name: str, /, *content: Content, **attributes: object) -> Html:
    """`tag("p.note.wide", "text", data_part="a")`. An attribute that is None is left out."""
    name, *classes = name.split(".")
    attributes["class"] = " ".join(classes).strip() or None
    written = "".join(
        f' {key.replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    end = "" if name in VOID_ELEMENTS else f"</{name}>"
    return Html(f"<{name}{written}>{join(*content)}{end}")


def document(title: str, style: str, *body: Content, head: Content = None) -> bytes:
    """`style` is added to the style sheet that all pages share."""
    start = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        '<link rel="icon" href="data:,">'
    )
    sheet = Html(asset("results/report/shared.css") + style)
    page = tag(
        "html",
        tag("head", start, head, tag("title", title), tag("style", sheet)),
        tag("body", body),
        lang="en",
    )
    return f"<!doctype html>\n{page}\n".encode(errors="replace")


def asset(name: str) -> str:
    return files("orchestrator").joinpath(name).read_text(encoding="utf-8")


def table(header: Sequence[str], rows: Sequence[Sequence[str]], words: int = 0) -> Html:
    """The last `words` columns hold prose. Empty columns are left out, as is the middle of a long table."""
    if not rows:
        return Html()
    used = [index for index in range(len(header)) if any(row[index] for row in rows)]

    stacks = words == len(header) and len(used) > 3  # on a phone, each cell then gets a line of its own

    def line(name: str, cells: Sequence[str]) -> Html:
        kinds = [name + ".words" * (at >= len(header) - words) for at in range(len(header))]
        return tag("tr", (tag(kinds[at], cells[at], data_name=header[at] if stacks else None) for at in used))

    half, hidden = MOST_ROWS // 2, len(rows) - MOST_ROWS
    body = [line("td", row) for row in ([*rows[:half], *rows[-half:]] if hidden > 0 else rows)]
    if hidden > 0:
        note = f"{hidden:,} more, which `orchestrator export` gives"
        body.insert(half, tag("tr", tag("td.words.note", note, colspan=len(used))))
    return tag(
        "div.scroll",
        tag("table" + ".stacks" * stacks, tag("thead", line("th", header)), tag("tbody", body)),
        tabindex=0,
    )


def moment(unix_s: float) -> str:
    return f"{datetime.fromtimestamp(unix_s, UTC):%Y-%m-%d %H:%M} UTC"


def fold(summary: str, *content: Content, opened: bool = False) -> Html:
    return tag("details", tag("summary", summary), content, open="" if opened else None)
