"""Read the tables in which a run keeps its rows. `training.run.tables` writes them."""

from collections.abc import Iterator
from pathlib import Path

from harp_dac.data.sources.readers.json_lists import objects_in
from harp_dac.data.sources.readers.roles import Split
from harp_dac.support.errors import UserError

TABLES = "tables"
SIDES = {str(split): split for split in (Split.TRAIN, Split.VAL, Split.TEST)}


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
