"""Find the files that a run's config names for training and validation, and probe a sample."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from harp_dac.config import sections
from harp_dac.config.resolve import Config
from harp_dac.data.audio import parquet
from harp_dac.data.audio.base import reading_excerpts
from harp_dac.data.audio.decoding import AUDIO_EXTENSIONS, probe, recording_of
from harp_dac.data.sources import splits
from harp_dac.data.sources.collection import Collection
from harp_dac.data.sources.filelist import FileList
from harp_dac.data.sources.listing import check_columns, read_collection
from harp_dac.data.sources.readers.roles import Split
from harp_dac.data.sources.readers.rows import Reading
from harp_dac.data.synthetic import write_collection
from harp_dac.plugins.registry import SOURCES
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Skipped
from harp_dac.training.run.tables import keep_sides

_PROBED_FILES = 200
_SCOPES = {"train": Split.TRAIN, "val": Split.VAL}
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


def list_data(config: Config, resumed: Path | None = None) -> Listing:
    """Return the files that `config` names, after writing any synthetic clips that it asks for."""
    return listing_of(*read_data(config, resumed))


def read_data(
    config: Config, resumed: Path | None = None
) -> tuple[dict[str, Collection], dict[str, list[list[str]]]]:
    """Read and divide each source that `config` names.

    `resumed` is the folder of a run that goes on, whose rows keep their sides.

    Returns:
        The collections by source, and for each scope the sources of each domain.

    Raises:
        UserError: If the config names no data, or a source cannot be listed or divided.
    """
    sources, key = _sources(config)
    named = {scope: [name for domain in sources[scope] for name in domain] for scope in _SCOPES}
    collections: dict[str, Collection] = {}
    for scope, names in named.items():
        for name in (name for name in names if name not in collections):
            try:
                collection = read_collection(name, reading_for(config, scope))
                if resumed:  # The run has settled these.
                    collection.doubts.clear()
                if name in named["train"] and name in named["val"]:
                    splits.divide(collection)
                elif scope == "train":
                    splits.take_for_training(collection)
                else:
                    splits.take_for_validation(collection)
            except UserError as error:
                if key == "data":
                    raise
                raise UserError(
                    f"{scope}/{key}: {str(error).rstrip('.')}. {_HOW_TO_GIVE_DATA}"
                ) from None
            collections[name] = collection
    every = list(collections.values())
    check_columns([collection.reading for collection in every])
    if resumed:
        keep_sides(resumed, every)
    splits.keep_apart(every, [collections[name] for name in named["val"]])
    return collections, sources


def listing_of(collections: dict[str, Collection], sources: dict[str, list[list[str]]]) -> Listing:
    """Return the files of what `read_data` has returned.

    Raises:
        UserError: If a source has no row left, or the cache has no room for its tables.
    """
    domains = {
        scope: [[collections[name].part(split) for name in domain] for domain in sources[scope]]
        for scope, split in _SCOPES.items()
    }
    tables = {table for collection in collections.values() for table in collection.reading.tables}
    columns = set()
    for scope, files in ((s, files) for s in _SCOPES for domain in domains[s] for files in domain):
        if not len(files):
            raise UserError(
                f"{files.source}: the run has had all its {scope} rows on the other side. Give "
                "other audio, or begin a new run with --init_from."
            )
        for place in {recording_of(name).rpartition("/")[0] for name in files} if tables else ():
            table, column = (place, "0") if place in tables else os.path.split(place)
            if table in tables:
                columns.add((table, int(column)))
    parquet.check_room(columns)
    every = collections.values()
    skipped = [entry for collection in every for entry in collection.reading.skipped]
    notes = [note for own in every for note in [*own.describe(), *own.remarks]]
    return Listing(domains, skipped, list(dict.fromkeys(notes)))


def _sources(config: Config) -> tuple[dict[str, list[list[str]]], str]:
    """Return the sources of each scope's domains, and the key that names them."""
    run = config.run
    folders = {scope: config.section(sections.build_dataset, scope).folders for scope in _SCOPES}
    source = run.data
    if source is None and not any(folders.values()) and run.synthetic_clips:
        source = str(Path(run.save_path) / "synthetic")
        write_collection(Path(source), run.synthetic_clips, config.values["DAC.sample_rate"])
    if source is not None:
        return {scope: [[source]] for scope in _SCOPES}, "data"
    spellings: dict[str, str] = {}
    sources = {}
    for scope, domains in folders.items():
        if not domains or not all(domains.values()):
            raise UserError(f"no data: {scope}/build_dataset.folders is empty. {_HOW_TO_GIVE_DATA}")
        sources[scope] = [
            [spellings.setdefault(os.path.abspath(name), name) for name in names]
            for names in domains.values()
        ]
    return sources, "build_dataset.folders"


def sample_rows(domain: list[FileList]) -> list[tuple[FileList, str]]:
    """Return about 200 rows' lists and names, spread evenly over the sources of one `domain`."""
    stride = max(1, sum(map(len, domain)) / _PROBED_FILES)
    return [
        (files, files[index])
        for files in domain
        for index in np.arange(0, len(files), stride).astype(int)
    ]


def probe_sample(domain: list[FileList]) -> tuple[int, list[Skipped]]:
    """Try to read the `sample_rows` of `domain`, and return their number and those that failed."""
    rows = sample_rows(domain)
    with reading_excerpts():
        causes = [(name, probe(name, files.open)) for files, name in rows]
    return len(rows), [Skipped(name, cause) for name, cause in causes if cause]


def reading_for(config: Config, scope: str) -> Reading:
    """Return the settings for reading sources that `config` has in `scope`."""
    settings = config.section(sections.AudioLoader, scope)
    endings = {"." + ending.lower().lstrip(".") for ending in settings.ext or AUDIO_EXTENSIONS}
    arguments = {name: config.arguments(part.builder, scope) for name, part in SOURCES.items()}
    columns = {role: column or "" for role, column in settings.columns.items()}
    return Reading(endings, settings.relative_path, columns, arguments, keeps_labels=False)
