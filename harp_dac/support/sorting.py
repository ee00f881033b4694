"""Sort more records than fit in memory."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing

from harp_dac.support.errors import UserError


def sort_on_disk(records: Iterable[bytes]) -> Iterator[bytes]:
    """Yield `records` in order. Beyond a few megabytes, SQLite keeps them in temporary files."""
    try:
        with closing(sqlite3.connect("")) as database:
            database.execute("CREATE TABLE records (record BLOB)")
            database.executemany("INSERT INTO records VALUES (?)", zip(records))
            for (record,) in database.execute("SELECT record FROM records ORDER BY record"):
                yield record
    except sqlite3.OperationalError as error:
        raise UserError(
            f"a list cannot be sorted: {error}. Set TMPDIR to a folder with room."
        ) from None
