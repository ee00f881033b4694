"""Find the files that a run's config names for training and validation, and probe a sample."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from harp_dac.config import sections
from harp_dac.config.resolve import Config
from harp_dac.data.audio import parquet
from harp_dac.data.audio.base import reading_excerpts
from harp_dac.data.audio.decoding import (
    AUDIO_EXTENSIONS,
    probe,
)
from harp_dac.data.sources.filelist import FileList
from harp_dac.data.sources.listing import Finder
from harp_dac.data.sources.splits import validation_part, without_tests
from harp_dac.data.synthetic import write_collection
from harp_dac.plugins.registry import SOURCES
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Skipped

_PROBED_FILES = 200
_HOW_TO_GIVE_DATA = (
    "Give audio with --data FOLDER, or set train/build_dataset.folders and "
    "val/build_dataset.folders in the config. For a first run without audio, try `make demo`."
)


@dataclass
class Listing:
    """The audio files that a run trains and validates on.

    Attributes:
        domains: For "train" and for "val", a list of domains. A domain is a kind of audio, such
            as speech, and has a list of files for each of its folders or other sources. The
            domains take turns in a batch.
        skipped: The files that were left out, each with its cause.
        notes: Sentences for the log that say how the files were chosen.
    """

    domains: dict[str, list[list[FileList]]]
    skipped: list[Skipped]
    notes: list[str] = field(default_factory=list)

    def count(self, scope: str) -> int:
        """Return the number of files in `scope`, which is "train" or "val"."""
        return sum(len(files) for domain in self.domains[scope] for files in domain)

    def digest(self) -> str:
        """Return a hash of the list of training files, by which a resume notices a change."""
        parts = [files.digest() for domain in self.domains["train"] for files in domain]
        return hashlib.sha256(b"".join(parts)).hexdigest()


def list_data(config: Config, is_resuming: bool = False) -> Listing:
    """Return the files that `config` names, after writing any synthetic clips that it asks for.

    Raises:
        UserError: If the config names no data, or a source cannot be listed.
    """
    finders = {scope: finder_for(config, scope) for scope in ("train", "val")}
    finders["train"].is_resuming = is_resuming
    run = config.run
    folders = {scope: config.section(sections.build_dataset, scope).folders for scope in finders}
    source = run.data
    if source is None and not any(folders.values()) and run.synthetic_clips:
        source = str(Path(run.save_path) / "synthetic")
        write_collection(Path(source), run.synthetic_clips, config.values["DAC.sample_rate"])
    if source is not None:
        train, val = finders["train"].split(source)
        domains = {"train": [[train]], "val": [[val]]}
    else:
        domains = {scope: _list_domains(scope, folders[scope], finders[scope]) for scope in finders}
    skipped = [*finders["train"].skipped, *finders["val"].skipped]
    notes = list(dict.fromkeys([*finders["train"].notes, *finders["val"].notes]))
    parquet.check_room(finders["train"].tables | finders["val"].tables)
    return Listing(domains, skipped, notes)


def _list_domains(
    scope: str, folders: dict[str, list[str]] | None, finder: Finder
) -> list[list[FileList]]:
    """List each source of each domain in the scope's `build_dataset.folders`."""
    key = f"{scope}/build_dataset.folders"
    if not folders or not all(folders.values()):
        raise UserError(f"no data: {key} is empty. {_HOW_TO_GIVE_DATA}")
    part = without_tests if scope == "train" else validation_part
    try:
        domains = [
            [part(finder, finder.list_source(n)) for n in names] for names in folders.values()
        ]
    except UserError as error:
        raise UserError(f"{key}: {str(error).rstrip('.')}. {_HOW_TO_GIVE_DATA}") from None
    return domains


def probe_sample(files: list[FileList]) -> tuple[int, list[Skipped]]:
    """Try to read about 200 files, spread evenly over the sources `files` of one domain.

    Returns:
        The number of files that were tried, and those that failed.
    """
    stride = max(1, sum(map(len, files)) / _PROBED_FILES)
    tried = 0
    failed = []
    for source in files:
        for index in np.arange(0, len(source), stride).astype(int):
            tried += 1
            with reading_excerpts():
                cause = probe(source[index], source.open)
            if cause:
                failed.append(Skipped(source[index], cause))
    return tried, failed


def finder_for(config: Config, scope: str) -> Finder:
    """Return a `Finder` of audio files with the keys that `config` has in `scope`."""
    settings = config.section(sections.AudioLoader, scope)
    endings = {"." + ending.lower().lstrip(".") for ending in settings.ext or AUDIO_EXTENSIONS}
    arguments = {name: config.arguments(part.builder, scope) for name, part in SOURCES.items()}
    return Finder(endings, settings.relative_path, source_arguments=arguments)
