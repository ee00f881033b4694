"""Reading the CSV files of webMUSHRA and pymushra."""

import codecs
import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path

from harp_dac.support.errors import UserError
from harp_dac.support.text import decode_unicode, find_header

Ratings = dict[tuple[str, str, str], float]  # by listener, trial and condition

_WEBMUSHRA = ("session_uuid", "trial_id", "rating_stimulus", "rating_score")
_PYMUSHRA = ("questionaire_uuid", "wm_id", "responses_stimulus", "responses_score")


def read_ratings(paths: Sequence[Path]) -> Ratings:
    """A rating that stands twice, as when a listener sends twice, counts once."""
    ratings: Ratings = {}
    for path in paths:
        rows = list(_rows(path))
        if not rows:
            raise UserError(f"{path}: the file holds no MUSHRA ratings")
        for where, key, score in rows:
            if ratings.setdefault(key, score) != score:
                raise UserError(f"{where}: {key[0]} rated {key[2]} in {key[1]} twice, differently")
    return ratings


def _rows(path: Path) -> Iterator[tuple[str, tuple[str, str, str], float]]:
    try:
        text = decode_unicode(data := path.read_bytes(), path)
    except UserError:  # Under another code page than this, only a name's spelling is wrong.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "backslashreplace")
    lines = io.StringIO(text, newline=None)
    header = find_header(lines, {_WEBMUSHRA[-1], _PYMUSHRA[-1]})
    if header is None:
        raise UserError(
            f"{path}: no column {_WEBMUSHRA[-1]} (webMUSHRA) or {_PYMUSHRA[-1]} (pymushra)"
        )
    columns, delimiter = header
    wanted = _WEBMUSHRA if _WEBMUSHRA[-1] in columns else _PYMUSHRA
    if missing := [name for name in wanted if name not in columns]:
        raise UserError(f"{path}: no column {missing[0]}")
    above = lines.getvalue().count("\n", 0, lines.tell())
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            where = f"{path}: line {above + reader.line_num}"
            row = dict(zip(columns, (cell.strip() for cell in cells), strict=False))
            listener, trial, condition, score = (row.get(name, "") for name in wanted)
            is_header = score.lower() == wanted[-1]  # of files that were joined
            if (
                is_header
                or not any(row.values())
                or row.get("wm_type", "mushra") not in ("mushra", "")
            ):
                continue
            if not (listener and trial and condition):
                raise UserError(f"{where}: the listener, trial or stimulus is missing")
            yield where, (listener, trial, condition), _score(score, where)
    except csv.Error as error:
        raise UserError(f"{path}: not a readable CSV file: {error}") from None


def _score(cell: str, where: str) -> float:
    try:
        score = float(cell.replace(",", "."))
    except ValueError:
        score = -1.0
    if not 0 <= score <= 100:
        raise UserError(f"{where}: the score {cell!r} is not a number from 0 to 100")
    return score
