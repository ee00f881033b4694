"""`python -m harp_dac.manifest`: show how a source of audio is read and split, as in training."""

import json
import os
from contextlib import suppress
from itertools import islice

from harp_dac.config.arguments import Parser, add_columns, add_imports, user_path
from harp_dac.support.errors import UserError, run_command
from harp_dac.support.text import printable

_SHOWN_ROWS = 5
_SHOWN_PROBLEMS = 20


def main(argv: list[str]) -> None:
    """Describe the source that the command-line arguments `argv` name, and write its table."""
    parser = Parser.of_command(__doc__)
    add = parser.add_argument
    add("source", metavar="SOURCE", help="A folder, a pattern, a list, a table or a shard.")
    add(
        "--output",
        type=user_path,
        metavar="TABLE",
        help="A new .jsonl or .csv file for the rows, each with its split. You can edit it, and "
        "give it to any command as the source.",
    )
    add_columns(parser)
    add_imports(parser)
    args = parser.parse_args(argv)

    from harp_dac.data.sources import splits, tables
    from harp_dac.data.sources.listing import check_columns, read_collection
    from harp_dac.data.sources.readers.rows import Reading

    if args.output and args.output.suffix.lower() not in tables.ENDINGS:
        raise UserError(f"--output {args.output}: give a name that ends in .jsonl or .csv")
    if args.output and os.path.lexists(args.output):
        raise UserError(f"{args.output} exists. Choose another --output.")
    collection = read_collection(
        os.path.expanduser(args.source), Reading(columns=dict(args.columns))
    )
    reading = collection.reading
    check_columns([reading])
    doubts = [f"Training refuses this source: {doubt}" for doubt in collection.doubts]
    collection.doubts.clear()
    with suppress(splits.TooFewFiles, splits.NoTrainingRows):
        splits.divide(collection)
        splits.keep_apart([collection], [])

    used = [f"{role}={'/'.join(sorted(own))}" for role, own in reading.used_columns.items() if own]
    rows = islice(tables.table_rows(collection), _SHOWN_ROWS)
    lines = [
        *collection.describe(),
        f"Columns: {', '.join(used) or 'none'}.",
        "The first rows:",
        *(f"  {json.dumps(row, ensure_ascii=False)}" for row in rows),
        *collection.remarks,
        *(f"Skipped {entry.path}: {entry.cause}." for entry in reading.skipped[:_SHOWN_PROBLEMS]),
    ]
    if len(reading.skipped) > _SHOWN_PROBLEMS:
        lines.append(f"{len(reading.skipped) - _SHOWN_PROBLEMS} more were skipped.")
    print(*map(printable, [*lines, *doubts]), sep="\n")
    if args.output:
        tables.write_table(collection, args.output)
        print(f"Wrote {args.output}.")


if __name__ == "__main__":
    run_command(main)
