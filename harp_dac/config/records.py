"""A run's folder and its checkpoints record how the run was configured, and what changed."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypedDict

from harp_dac.support.errors import UserError
from harp_dac.support.outputs import read_json

CONFIG_FILE = "config.yml"
CHANGES_FILE = "changes.json"
ORIGIN_FILE = "origin.json"


class Change(TypedDict):
    """A key that a resume changed after `step` steps. A loss's weight is `lambdas.NAME`."""

    step: int
    key: str
    before: Any
    after: Any


class ConfigFiles(TypedDict):
    """What the files of `--args.load` said at a start, before any flag.

    Attributes:
        path: The real path of the file that was named, or "".
        includes: The shipped configs that it is, or that the user's own files include.
        own: The values that the user's own files gave.
        shipped: The values that the defaults and the shipped configs gave.
    """

    path: str
    includes: list[str]
    own: dict[str, Any]
    shipped: dict[str, Any]


class FileSample(TypedDict):
    """What tells one split's audio from other audio, wherever it has moved.

    Attributes:
        sources: Its sources, as absolute paths.
        count: Its number of rows.
        names: A checksum of their names, without the folders.
        marks: For some evenly spread rows, by absolute name, a text that follows from the audio.
    """

    sources: list[str]
    count: int
    names: int
    marks: dict[str, str]


@dataclass
class RunRecord:
    """The content of `CHANGES_FILE` and `ORIGIN_FILE`. Earlier releases wrote neither.

    Attributes:
        changes: Everything that a resume has changed, in order.
        working_directory: The folder against which the config's relative paths hold.
        config_files: What the config files said when they were last given.
        start_digest: The SHA-256 of the weights that the run began with, if it is a fine-tuning.
        samples: A sample of the files of the scopes "train" and "val".
    """

    changes: list[Change] = field(default_factory=list)
    working_directory: str = ""
    config_files: ConfigFiles | None = None
    start_digest: str = ""
    samples: dict[str, FileSample] = field(default_factory=dict)

    @classmethod
    def load(cls, folder: Path) -> "RunRecord":
        """Read the record in a run's or a checkpoint's `folder`. What is absent stays empty."""
        changes, origin = folder / CHANGES_FILE, folder / ORIGIN_FILE
        try:
            rows = read_json(changes) if changes.is_file() else []
            return cls(
                [
                    Change(step=r["step"], key=r["key"], before=r["before"], after=r["after"])
                    for r in rows
                ],
                **(read_json(origin) if origin.is_file() else {}),
            )
        except (KeyError, TypeError):
            raise UserError(f"{folder}: its {CHANGES_FILE} or {ORIGIN_FILE} is damaged") from None

    def to_files(self) -> dict[str, str]:
        """Return the text of the two files, by name."""
        origin = asdict(self)
        contents = {CHANGES_FILE: origin.pop("changes"), ORIGIN_FILE: origin}
        return {name: json.dumps(content, indent=1) + "\n" for name, content in contents.items()}


def describe(change: Change) -> str:
    return f"{change['key']} was {change['before']}, is {change['after']}"
