"""Read the ratings in the CSV files of webMUSHRA and pymushra."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from harp_dac.support.errors import UserError
from harp_dac.support.text import csv_rows, find_header, read_text

Ratings = dict[tuple[str, str, str], float]
"""Scores from 0 to 100, by listener, trial and condition."""


class _Columns(NamedTuple):
    """The names that one program gives to the columns that we read."""

    listener: str
    trial: str
    condition: str
    score: str


_WEBMUSHRA = _Columns("session_uuid", "trial_id", "rating_stimulus", "rating_score")
_PYMUSHRA = _Columns("questionaire_uuid", "wm_id", "responses_stimulus", "responses_score")


def read_ratings(paths: Sequence[Path]) -> Ratings:
    """Read the ratings of a listening test, from CSV files that webMUSHRA or pymushra wrote.

    A rating that is repeated, as when a listener submits twice, counts once.

    Raises:
        UserError: if a file holds no ratings or a malformed one, or two ratings contradict.
    """
    ratings: Ratings = {}
    for path in paths:
        rows = list(_rows(path))
        if not rows:
            raise UserError(f"{path}: the file holds no MUSHRA ratings")
        for where, key, score in rows:
            if ratings.setdefault(key, score) != score:
                listener, trial, condition = key
                raise UserError(
                    f"{where}: {listener} rated {condition} in {trial} twice, differently"
                )
    return ratings


def _rows(path: Path) -> Iterator[tuple[str, tuple[str, str, str], float]]:
    """Yield each rating's file and line, its key in `Ratings`, and its score."""
    lines = io.StringIO(read_text(path))
    header = find_header(lines, {_WEBMUSHRA.score, _PYMUSHRA.score})
    if header is None:
        raise UserError(
            f"{path}: no column {_WEBMUSHRA.score} (webMUSHRA) or {_PYMUSHRA.score} (pymushra)"
        )
    columns, delimiter = header
    wanted = _WEBMUSHRA if _WEBMUSHRA.score in columns else _PYMUSHRA
    for name in wanted:
        if name not in columns:
            raise UserError(f"{path}: no column {name}")
    number = lines.getvalue().count("\n", 0, lines.tell())

    def counted() -> Iterator[str]:
        nonlocal number
        for line in lines:
            number += 1
            yield line

    try:
        for cells in csv_rows(counted(), delimiter):
            where = f"{path}: line {number}"
            row = dict(zip(columns, (cell.strip() for cell in cells), strict=False))
            listener, trial, condition, score = (row.get(name, "") for name in wanted)
            is_header = score.lower() == wanted.score  # Files that were joined repeat it.
            is_blank = not any(row.values())
            is_other_test = row.get("wm_type", "") not in ("mushra", "")
            if is_header or is_blank or is_other_test:
                continue
            if not (listener and trial and condition):
                raise UserError(f"{where}: the listener, trial or stimulus is missing")
            yield where, (listener, trial, condition), _score(score, where)
    except csv.Error as error:
        raise UserError(f"{path}: line {number} is not valid CSV: {error}") from None


def _score(cell: str, where: str) -> float:
    try:
        score = float(cell.replace(",", "."))
    except ValueError:
        score = -1.0
    if not 0 <= score <= 100:
        raise UserError(f"{where}: the score {cell!r} is not a number from 0 to 100")
    return score
