"""What every reader is given, and what it yields."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from harp_dac.data.audio.decoding import AUDIO_EXTENSIONS, extension
from harp_dac.data.audio.left_out import LeftOut
from harp_dac.support.outputs import Skipped

Labels = dict[str, Any]
"""A row's `key`, `text`, `speaker`, `split` and `loudness`, and any other column as it came."""

STOCK_TOKENS = (
    "it is in stock DAC's .dac format, which `python -m dac decode FILE --weights_path WEIGHTS` "
    "decodes"
)


class Row(NamedTuple):
    """One recording or segment, by the name under which `open_audio` opens it."""

    name: str
    labels: Labels


@dataclass
class Reading:
    """The settings for reading one source, and the record of what that came across.

    Attributes:
        extensions: Those of the wanted files, in lower case and with their dots.
        relative_path: The folder to which a list's paths are relative, or "" to find that out.
        columns: The user's choice of a column for a role, such as "text". "" means none.
        source_arguments: The keyword arguments of each registered data source, by its name.
        keeps_labels: If false, rows keep only the labels that training uses.
        skipped: What could not be listed, with the causes.
        left_out: What may hold audio and was passed over. Unlike `skipped`, it is no failure.
        notes: Sentences for the user.
        used_columns: The columns that were taken for each role.
        tables: The number of rows in each Parquet table that holds audio.
        links: The targets of the files that are symbolic links.
    """

    extensions: Collection[str] = AUDIO_EXTENSIONS
    relative_path: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    source_arguments: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    keeps_labels: bool = True
    skipped: list[Skipped] = field(default_factory=list, init=False)
    left_out: LeftOut = field(default_factory=LeftOut, init=False)
    notes: list[str] = field(default_factory=list, init=False)
    used_columns: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set), init=False)
    tables: dict[str, int] = field(default_factory=dict, init=False)
    links: dict[str, str] = field(default_factory=dict, init=False)

    @property
    def wants_audio(self) -> bool:
        return ".npy" not in self.extensions

    def is_wanted(self, path: str) -> bool:
        return extension(path) in self.extensions and not is_macos_metadata(path)

    def error(self, path: str, cause: str) -> None:
        self.skipped.append(Skipped(path, cause))

    def warn(self, path: str, cause: str) -> None:
        self.left_out.add(path, cause, is_file=False)

    def warn_if_audio(self, path: str) -> None:
        """Count the unwanted file `path` as left out, if it may hold what is wanted."""
        if is_macos_metadata(path):
            return
        if self.wants_audio:
            self.left_out.add_if_audio(path)
        elif extension(path) == ".dac":
            self.warn(path, STOCK_TOKENS)


def is_macos_metadata(path: str) -> bool:
    return path.rpartition("/")[2].startswith("._")
