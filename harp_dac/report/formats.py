"""Hold a table, and write it as text or as Markdown, which escapes users' names."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

CHANGE = "Δ"
"""The title of a column of differences, which belongs to the column before it."""


@dataclass
class Cell:
    """One cell of a table.

    `detail` is small print that only the HTML page shows, such as an interval. `verdict` is
    "better" or "worse" for a difference that the evidence supports, and is otherwise empty.
    """

    text: str
    detail: str = ""
    verdict: str = ""
    is_best: bool = False  # LaTeX sets it in bold.

    def __str__(self) -> str:
        return f"{self.text} {self.verdict}".rstrip()


@dataclass
class Table:
    """A table of text, with a `note` to go below it.

    The first `labels` columns hold names, and so are aligned left. `breaks` are the indices of the
    rows that the HTML page draws a line above. By default they are the rows in which the first cell
    changes. The first `keys` columns identify a row, and are repeated if the table is split.
    """

    title: str
    columns: list[str]
    rows: list[list[Cell]]
    labels: int = 1
    note: str = ""
    breaks: Sequence[int] = ()
    keys: int = 1


def with_changes_below(table: Table) -> Table:
    """Return `table` at about half its width, with each row's differences in a row below it."""
    kept = [index for index, title in enumerate(table.columns) if title != CHANGE]
    if len(kept) == len(table.columns):
        return table
    titles = [*table.columns, ""]
    rows: list[list[Cell]] = []
    breaks = []
    for index, row in enumerate(table.rows):
        breaks += [len(rows)] if index in table.breaks else []
        rows.append([row[n] for n in kept])
        changes = [row[n + 1] if titles[n + 1] == CHANGE else Cell("") for n in kept]
        if any(cell.text for cell in changes):
            changes[table.keys - 1] = Cell(CHANGE)
            rows.append(changes)
    return replace(table, columns=[titles[n] for n in kept], rows=rows, breaks=breaks)


def as_code_points(text: str, has_glyph: Callable[[str], bool]) -> str:
    """Return `text` on one line, with the code point in place of each sign that has no glyph."""
    signs = " ".join(text.split())
    return "".join(sign if has_glyph(sign) else f"(U+{ord(sign):04X})" for sign in signs)


def as_text(table: Table) -> str:
    """Return the title and the rows of `table` in aligned columns, without its note."""
    rows = _texts(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [table.title]
    for row in rows:
        cells = [
            text.ljust(widths[index]) if index < table.labels else text.rjust(widths[index])
            for index, text in enumerate(row)
        ]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines) + "\n"


def as_markdown(table: Table) -> str:
    """Return the rows and the note of `table` in Markdown, without its title."""
    header, *rows = _texts(table)
    rule = [":--" if index < table.labels else "--:" for index in range(len(header))]
    lines = [f"| {' | '.join(map(_markdown_text, row))} |" for row in [header, rule, *rows]]
    if table.note:
        lines += ["", _markdown_text(table.note)]
    return "\n".join(lines)


def _texts(table: Table) -> list[list[str]]:
    """Return the columns' titles, and then the text of each row's cells."""
    rows = [[str(cell) for cell in row] for row in table.rows]
    return [table.columns, *rows]


def _markdown_text(text: str) -> str:
    one_line = " ".join(text.split())
    return re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", one_line)
