"""Read the tables in which a run keeps its rows, and recognise a row's audio after a move."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from harp_dac.data.audio.base import Opener, UnreadableAudio, reading_excerpts
from harp_dac.data.sources.readers.json_lists import objects_in
from harp_dac.data.sources.readers.roles import Split
from harp_dac.support.errors import UserError
from harp_dac.support.stuck import reading

TABLES = "tables"
SIDES = {str(split): split for split in (Split.TRAIN, Split.VAL, Split.TEST)}
_MARKED_SAMPLES = 2**14


def list_tables(run: Path) -> list[Path]:
    """Return the tables in the folder `run`, from the earliest on."""
    return sorted((run / TABLES).glob("[0-9][0-9][0-9][0-9]-*.jsonl.gz"))


def read_rows(table: Path) -> Iterator[tuple[str, Split, int]]:
    """Yield each row's absolute path, its split, and the number of its source."""
    for place, row in objects_in(str(table)):
        try:
            yield row["path"], SIDES[row["split"]], row["source"]
        except (KeyError, TypeError):
            raise UserError(f"{place} is not a row of a run's table") from None


def mark_audio(opener: Opener, name: str) -> str:
    """Return a row's length, its rate, and where an excerpt peaks, which rounding does not move."""
    try:
        with reading_excerpts(), reading(name), opener(name) as audio:
            samples = audio.read(0, _MARKED_SAMPLES)
            peaks = (np.argmax(samples), np.argmin(samples)) if len(samples) else ()
            return " ".join(map(str, (audio.frames, audio.rate, *peaks)))
    except UnreadableAudio:
        return ""
