"""Write a `Table` as LaTeX that pdfLaTeX compiles, and that fits the page of an article."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator

from harp_dac.report.formats import Cell, Table, as_code_points, with_changes_below

_SIGNS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these two would be taken for options of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "↑": r"$\uparrow$",
    "↓": r"$\downarrow$",
    "±": r"$\pm$",
    "Δ": r"$\Delta$",
    "λ": r"$\lambda$",
}
_SIGNS |= {sign: f"\\{sign}" for sign in "&%$#_{}"}
_SIGNS |= {
    letter: f"$\\{unicodedata.name(letter).split()[-1].lower()}$"
    for letter in "αβγδεζηθικμνξπρστυφχψω"
}
_IN_PDFLATEX = re.compile("[ -~À-ÏÑ-Ýß-ïñ-ýÿ]")

# An article's text is 345 by 550 pt. The other sizes are those of \footnotesize.
_WIDTH = 345
_NAME_WIDTH = 110
_GAP = 6
_LINES = 38  # in one float, which leaves room for its caption
_LONGEST_WORD = 14  # A line may break anywhere in a longer one.


def as_latex(table: Table) -> str:
    """Return `table` as floats with captions. It needs the package booktabs.

    Columns that do not fit go on in a block below, and rows that do not fit in another float.
    A letter that pdfLaTeX lacks becomes its code point.
    """
    table = with_changes_below(table)
    floats: list[list[str]] = []
    used = _LINES
    for tabular, lines in _tabulars(table):
        if used + lines > _LINES:
            floats.append([])
            used = 0
        floats[-1].append(tabular)
        used += lines
    captions = [f"{table.title}. {table.note}", *[f"{table.title}, continued."] * len(floats)]
    return "\n".join(
        "\\begin{table}[tp]\n\\centering\\footnotesize"
        f"\\setlength{{\\tabcolsep}}{{{_GAP // 2}pt}}\n"
        f"\\caption{{{_text(caption)}}}\n\\smallskip\n"
        + "\n\\par\\medskip\n".join(tabulars)
        + "\n\\end{table}"
        for caption, tabulars in zip(captions, floats, strict=False)
    )


def _tabulars(table: Table) -> Iterator[tuple[str, int]]:
    """Yield each part of `table` that fits a page, and its height in lines."""
    titles = list(map(_title_lines, table.columns))
    full_rows = [row for row in table.rows if len(row) == len(titles)]  # A lone cell is a heading.
    widths = [
        _GAP + max([*map(_width, title), *(_width(str(r[n]), r[n].is_best) for r in full_rows)])
        for n, title in enumerate(titles)
    ]
    first = "l"
    if widths[0] > _NAME_WIDTH + _GAP:
        first, widths[0] = f"p{{{_NAME_WIDTH}pt}}", _NAME_WIDTH + _GAP
    blocks: list[list[int]] = []
    for column in range(table.keys, len(titles)):
        if not blocks or sum(widths[n] for n in [*blocks[-1], column]) > _WIDTH:
            blocks.append(list(range(table.keys)))
        blocks[-1].append(column)

    for block in blocks:
        stacks = (r"\\".join(map(_text, titles[n])) for n in block)
        head = [
            rf"\begin{{tabular}}{{{first}{'r' * (len(block) - 1)}}}",
            r"\toprule",
            " & ".join(rf"\shortstack[r]{{{stack}}}" for stack in stacks) + r" \\",
        ]
        head_lines = 2 + max(len(titles[n]) for n in block)
        rows: list[str] = []
        lines = head_lines
        for index, row in enumerate(table.rows):
            if not rows or index in table.breaks:
                rows.append(r"\midrule")
                lines += bool(index % 2)  # A rule takes about half a line.
            if len(row) < len(titles):
                rows.append(rf"\multicolumn{{{len(block)}}}{{l}}{{{_text(row[0].text)}}} \\")
            else:
                name = "" if first == "l" else r"\raggedright "
                rows.append(name + " & ".join(_cell(row[n]) for n in block) + r" \\")
            lines += math.ceil(_width(row[0].text) / (0.8 * _NAME_WIDTH)) or 1
            is_last = index + 1 == len(table.rows)
            if is_last or (lines >= _LINES and table.rows[index + 1][0].text):
                yield "\n".join([*head, *rows, r"\bottomrule", r"\end{tabular}"]), lines
                rows, lines = [], head_lines


def _title_lines(title: str) -> list[str]:
    # No-break spaces keep an arrow with its word, and a bracket in one piece.
    joined = re.sub(r" (?=[↑↓]|[^(]*\))", "\xa0", title)
    return textwrap.wrap(joined, 10, break_long_words=False) or [""]


def _width(text: str, is_bold: bool = False) -> float:
    """Return an upper estimate of the width of `text`, in points."""

    def of(sign: str) -> float:
        if sign in " .,()-ilfjt":
            return 3.4
        if sign in "MWmw%@&":
            return 8.8
        return 4.8 if sign.isascii() and (sign.isdigit() or sign.islower()) else 6.8

    return sum(map(of, _printable(text))) * (1.15 if is_bold else 1)


def _cell(cell: Cell) -> str:
    return rf"\textbf{{{_text(str(cell))}}}" if cell.is_best else _text(str(cell))


def _printable(text: str) -> str:
    return as_code_points(text, lambda sign: sign in _SIGNS or bool(_IN_PDFLATEX.match(sign)))


def _text(text: str) -> str:
    words = []
    for word in _printable(text).split():
        between = r"\allowbreak{}" if len(word) > _LONGEST_WORD else ""
        pieces = re.findall(r"\(U\+\w+\)|\w{1,8}\W?|.", word)
        words.append(between.join("".join(_SIGNS.get(s, s) for s in piece) for piece in pieces))
    return " ".join(words)
