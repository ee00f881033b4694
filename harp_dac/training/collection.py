"""From the config to the files that a run trains and validates on."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from harp_dac.config import sections
from harp_dac.config.resolve import Config
from harp_dac.data.decoding import AUDIO_EXTENSIONS, FFMPEG_EXTENSIONS, NEWER_EXTENSIONS, probe
from harp_dac.data.listing import FileList, Finder, Skipped
from harp_dac.data.splits import without_tests
from harp_dac.data.synthetic import write_collection
from harp_dac.plugins.registry import SOURCES
from harp_dac.support.errors import UserError
from harp_dac.training.state import Progress

_PROBED_FILES = 200
_HOW_TO_GIVE_DATA = (
    "Give audio with --data FOLDER, or set train/build_dataset.folders and "
    "val/build_dataset.folders in the config."
)


@dataclass
class Listing:
    domains: dict[str, list[list[FileList]]]  # by scope: each domain's sources
    skipped: list[Skipped]
    notes: list[str] = field(default_factory=list)  # on what was chosen

    def count(self, scope: str) -> int:
        return sum(len(files) for domain in self.domains[scope] for files in domain)

    def digest(self) -> str:
        parts = [files.digest() for domain in self.domains["train"] for files in domain]
        return hashlib.sha256(b"".join(parts)).hexdigest()


def list_data(config: Config, begun_with: Progress | None = None) -> Listing:
    """The run's files. One that the first release began keeps the files that it had."""
    if not begun_with or begun_with.listing_rules > 1:
        return _list_data(config, None)
    listing = _list_data(config, NEWER_EXTENSIONS)
    if listing.digest() != begun_with.data_digest:
        # That release left out FFmpeg's formats on a machine without the program.
        with suppress(UserError):
            fewer = _list_data(config, NEWER_EXTENSIONS | FFMPEG_EXTENSIONS)
            listing = fewer if fewer.digest() == begun_with.data_digest else listing
    listing.notes.append("This run keeps the files and the split that it began with.")
    return listing


def _list_data(config: Config, unknown_at_first: frozenset[str] | None) -> Listing:
    run = config.run
    finders = {scope: finder_for(config, scope) for scope in ("train", "val")}
    for finder in finders.values() if unknown_at_first else ():
        finder.as_first_released = True
        if finder.extensions == AUDIO_EXTENSIONS:
            finder.extensions = AUDIO_EXTENSIONS.difference(unknown_at_first or ())
    folders = {scope: config.section(sections.build_dataset, scope).folders for scope in finders}
    source = run.data
    if source is None and not any(folders.values()) and run.synthetic_clips:
        source = str(Path(run.save_path) / "synthetic")
        write_collection(Path(source), run.synthetic_clips, config.values["DAC.sample_rate"])
    domains = {}
    if source is not None:
        train, val = finders["train"].split(source)
        domains = {"train": [[train]], "val": [[val]]}
    for scope in [] if domains else finders:
        key, given, finder = f"{scope}/build_dataset.folders", folders[scope], finders[scope]
        if not given or not all(given.values()):
            raise UserError(f"no data: {key} is empty. {_HOW_TO_GIVE_DATA}")
        try:
            domains[scope] = [[finder.list_source(s) for s in d] for d in given.values()]
            if scope == "train":
                domains[scope] = [[without_tests(finder, f) for f in d] for d in domains[scope]]
        except UserError as error:
            raise UserError(f"{key}: {error}. {_HOW_TO_GIVE_DATA}") from None
    skipped = [*finders["train"].skipped, *finders["val"].skipped]
    return Listing(domains, skipped, finders["train"].notes)


def probe_sample(files: list[FileList]) -> tuple[int, list[Skipped]]:
    """How many files were tried, spread evenly over a domain, and those that failed."""
    total = sum(map(len, files))
    tried = [
        Skipped(part[index], probe(part[index], part.open) or "")
        for part in files
        for index in np.arange(0, len(part), max(1, total / _PROBED_FILES)).astype(int)
    ]
    return len(tried), [entry for entry in tried if entry.cause]


def finder_for(config: Config, scope: str) -> Finder:
    settings = config.section(sections.AudioLoader, scope)
    endings = {"." + ending.lower().lstrip(".") for ending in settings.ext or AUDIO_EXTENSIONS}
    arguments = {name: config.arguments(part.builder, scope) for name, part in SOURCES.items()}
    return Finder(endings, settings.relative_path, source_arguments=arguments)
