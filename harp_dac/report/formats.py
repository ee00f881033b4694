"""A table, and its forms as text, Markdown and LaTeX. Names stay text in each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, these two would be taken for its options
    "*": "{*}",
    "↑": r"$\uparrow$",
    "↓": r"$\downarrow$",
    "Δ": r"$\Delta$",
    "±": r"$\pm$",
} | {sign: f"\\{sign}" for sign in "&%$#_{}"}


@dataclass
class Cell:
    text: str
    detail: str = ""
    verdict: str = ""  # "better" or "worse", where the evidence bears it out

    def __str__(self) -> str:
        return f"{self.text} {self.verdict}".rstrip()


@dataclass
class Table:
    title: str
    columns: list[str]
    rows: list[list[Cell]]
    labels: int = 1  # leading columns that hold names
    note: str = ""
    breaks: Sequence[int] = ()  # rows that start a group; by default, each new first label does


def as_text(table: Table) -> str:
    lines = [table.columns, *([str(cell) for cell in row] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = [
        "  ".join(
            text.ljust(w) if i < table.labels else text.rjust(w)
            for i, (text, w) in enumerate(zip(line, widths, strict=True))
        )
        for line in lines
    ]
    return "\n".join([table.title, *map(str.rstrip, aligned), ""])


def as_markdown(table: Table) -> str:
    def escaped(text: object) -> str:
        return re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", " ".join(str(text).split()))

    rule = [":--" if index < table.labels else "--:" for index in range(len(table.columns))]
    rows: list[Sequence[object]] = [table.columns, rule, *table.rows]
    lines = [f"| {' | '.join(map(escaped, row))} |" for row in rows]
    return "\n".join(lines) + f"\n\n{escaped(table.note)}" * bool(table.note)


def as_latex(table: Table) -> str:
    """It needs the package booktabs."""

    def escaped(text: object) -> str:
        return "".join(_LATEX.get(sign, sign) for sign in " ".join(str(text).split()))

    cells: list[Sequence[object]] = [table.columns, *table.rows]
    head, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in cells)
    aligned = "l" * table.labels + "r" * (len(table.columns) - table.labels)
    return "\n".join(
        [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{escaped(f'{table.title}. {table.note}')}}}",
            rf"\begin{{tabular}}{{{aligned}}}",
            *(r"\toprule", head, r"\midrule", *rows, r"\bottomrule"),
            r"\end{tabular}",
            r"\end{table}",
        ]
    )
