"""A finished draft of a listening test is copied to its folder here. No existing test changes."""

import csv
import re
from pathlib import Path

import numpy as np
import soundfile

from harp_dac.support.errors import UserError
from harp_dac.support.outputs import replacing

# Another device or number of threads rounds differently, and can change a few codes. Decodes
# count as the same if they differ by less than this share of their energy, which is -40 dB.
_SAME_AUDIO = 1e-4


def publish(draft: Path, output: Path, config: Path, unrated: str) -> None:
    """Copy a listening test from the folder `draft` to `output`, with its `config` last.

    If `output` has that config already, only missing files are copied.

    Args:
        draft: The folder that holds the whole new test.
        output: The folder where the test belongs.
        config: The path of webMUSHRA's config within both folders.
        unrated: The name of a file that may differ from the existing test's, such as the list of
            problems, because no rating depends on it.

    Raises:
        UserError: if `output` holds another test of that name. Nothing is then written.
    """
    files = [path.relative_to(draft) for path in draft.rglob("*") if path.is_file()]
    # The config goes last, so that a test that has one is whole. NAME-key.csv goes first, because
    # a difference there tells the user most.
    files.sort(key=lambda file: (file == config, file.suffix != ".csv", file))
    if (output / config).exists():
        for file in files:
            is_there = (output / file).exists()
            if is_there and str(file) != unrated and not _is_same(draft / file, output / file):
                raise UserError(
                    f"{output / config} exists, and ratings may refer to it, but it is another "
                    f"test: {file} differs. Choose another --name or --output."
                )
        files = [file for file in files if not (output / file).exists()]
    for file in files:
        with replacing(output / file) as copy:
            copy.write((draft / file).read_bytes())


def _is_same(new: Path, old: Path) -> bool:
    """Return whether the existing file `old` presents the same test as the file `new`."""
    if new.suffix == ".yaml":
        # Users add their own instructions and questions, so only the stimuli must still be named.
        text = old.read_text("utf-8", "replace")
        return _stimuli(new.read_text("utf-8")) == _stimuli(text)
    if new.suffix == ".csv":
        # The first release's key lacks the last column, the hash of the weights.
        old_rows = _rows(old)
        width = len(old_rows[0]) if old_rows else 0
        return [row[:width] for row in _rows(new)] == old_rows
    try:
        wanted, _ = soundfile.read(new)
        found, _ = soundfile.read(old)
    except soundfile.LibsndfileError:
        return False
    if wanted.shape != found.shape:
        return False
    return bool(np.square(wanted - found).sum() <= _SAME_AUDIO * np.square(wanted).sum())


def _stimuli(config: str) -> set[str]:
    return set(re.findall(r"\b[0-9a-f]{12}\.wav", config))


def _rows(path: Path) -> list[list[str]]:
    return list(csv.reader(path.read_text("utf-8-sig", "replace").splitlines()))
