"""This module keeps what `harp_dac.data` needs only for earlier releases.

That is its renamed and retired names, and the rules by which the first release chose a run's files.
"""

import os

import numpy as np

from harp_dac.data import audio, decoding, listing, manifest, span, splits
from harp_dac.support.errors import UserError

Span = span.ByteRange
audible = audio.audible_channels
cancel = audio.channels_cancel

NEEDS_FFMPEG = "needs ffmpeg, which is not on the PATH"
"""The cause with which files were once skipped. No file needs the `ffmpeg` program any more."""


def has_ffmpeg() -> bool:
    """Return True, since PyAV always brings FFmpeg's libraries."""
    return True


def read_manifest(path: str, relative_path: str = "") -> list[tuple[str, float]]:
    """Return each file's path and loudness (in LUFS, or NaN) from the plain or CSV list `path`.

    `relative_path` is the folder to which the listed paths are relative, or "" to find that out.
    """
    return list(manifest.manifest_rows(path, relative_path, decoding.AUDIO_EXTENSIONS))


def _first_split(finder: listing.Finder, source: str) -> tuple[listing.FileList, listing.FileList]:
    """Return the training and validation files of `source`, as the first release chose them.

    It knew only the folders `train` and `val`. Without `val`, it held out individual files.
    """
    train_folder = os.path.join(source, "train")
    val_folder = os.path.join(source, "val")
    files = finder.list_source(train_folder if os.path.isdir(train_folder) else source)
    if not os.path.isdir(val_folder):
        return splits._hold_out(files, unit_of=lambda name: name)
    train = files.where(np.array([not name.startswith(val_folder + os.sep) for name in files]))
    if len(train) == 0:
        raise UserError(f"{source}: no audio files outside val/")
    return train, finder.list_source(val_folder)


# A `Finder` follows these if `as_first_released` is set.
_FIRST_LISTING_RULES = listing._ListingRules(
    skips_macos_metadata=False,
    finds_shards=False,
    checks_list_rows=False,
    leaves_out_test_folders=False,
    split=_first_split,
)
