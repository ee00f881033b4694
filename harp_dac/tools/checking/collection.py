"""Estimate from a sample how much audio a run has, and how much of it is unreadable."""

import numpy as np

from harp_dac.config.sections import RunSettings
from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.sources.filelist import FileList
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Skipped
from harp_dac.training.collection import Listing, probe_sample
from harp_dac.training.run.guards import is_refused

_MEASURED_FILES = 200  # This many files of each source are opened, to estimate its duration.
_NAMED_FILES = 5  # At most this many unreadable files are named.


def collection(listing: Listing, run: RunSettings) -> str:
    """Describe the files in `listing`: their number, their duration, and any that are unreadable.

    The duration and the unreadable files are found from a sample, and not from every file.

    Raises:
        UserError: if more of the sample is unreadable than `run.max_skipped` allows.
    """
    texts = []
    failed: list[Skipped] = []
    tried = 0
    has_too_many = False
    for scope, domains in listing.domains.items():
        hours = sum(_seconds(files) for sources in domains for files in sources) / 3600
        texts.append(f"{scope} {listing.count(scope)} files, about {hours:.3g} h")
        for count, unreadable in map(probe_sample, domains):
            tried += count
            failed += unreadable
            has_too_many |= is_refused(len(unreadable), count, run.max_skipped)
    texts.append(f"{len(failed)} of {tried} files tried are unreadable")
    texts += [f"{entry.path}: {entry.cause}" for entry in failed[:_NAMED_FILES]]
    text = "; ".join(texts)
    if has_too_many:
        raise UserError(f"{text}. Mend or remove them: max_skipped is {run.max_skipped}.")
    return ". ".join([text, " ".join(listing.notes)]).strip()


def _seconds(files: FileList) -> float:
    """Estimate the total duration of `files` in seconds, from an evenly spaced sample."""
    indices = np.unique(np.linspace(0, len(files) - 1, _MEASURED_FILES).astype(int))
    total = 0.0
    for index in indices:
        try:
            with files.open(files[index]) as file:
                total += file.frames / file.rate
        except UnreadableAudio:
            continue
    return total / len(indices) * len(files)
