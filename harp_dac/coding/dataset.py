"""`TokenDataset`, which feeds the output of `encode` to a language model."""

import json
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, TypedDict, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Dataset

from harp_dac.coding import inputs
from harp_dac.coding.formats import arrays, index, journal, packed
from harp_dac.coding.formats.tokens import BadTokens
from harp_dac.data.sources.filelist import FileList
from harp_dac.data.sources.listing import read_collection
from harp_dac.data.sources.readers.rows import Reading
from harp_dac.support.errors import UserError
from harp_dac.support.on_disk import encode_text

_SPLITS = ("train", "val", "test", "other", "all")
_LABELS = ("key", "text", "speaker", "split")


class TokenItem(TypedDict):
    """One item of a `TokenDataset`. It also has every other column of the table that was encoded.

    Attributes:
        codes: int64 [codebooks, frames], or with `all_channels` [channels, codebooks, frames].
        start: The frame of the recording at which a crop begins, and otherwise 0.
        path: The token file.
        key: The utterance's name, or None if the list that was encoded gave none.
        text: The whole recording's transcript, even for a crop, or None.
        speaker: Its speaker, or None.
        split: The split that its collection states, or None.
    """

    codes: Tensor
    start: int
    path: str
    key: str | None
    text: str | None
    speaker: str | None
    split: str | None


class TokenBatch(TypedDict):
    """B items of a `TokenDataset`. Each list has the items' values of the same name.

    Attributes:
        codes: The items' codes, stacked on a first axis. What one lacks is filled with `pad`.
        lengths: Each item's number of frames [B].
    """

    codes: Tensor
    lengths: Tensor
    start: list[int]
    path: list[str]
    key: list[str | None]
    text: list[str | None]
    speaker: list[str | None]
    split: list[str | None]


class TokenDataset(Dataset[TokenItem]):
    """A torch dataset of the `.hdac` and `.npy` files below a folder, in order of their names.

    It needs no model. Opening it reads only the folders and their index.jsonl, and keeps what it
    learns in temporary files, so that a loader's workers hold no copies.

    Args:
        folder: An `--output` of `encode`, a folder within one, or a folder of several.
        tier: Keep only the codebooks of the first `tier` groups.
        n_quantizers: Keep only this many codebooks, in place of a `tier`.
        crop_frames: Cut each longer recording to so many frames. The place is drawn anew for each
            read from torch's generator, which a `DataLoader` seeds in each worker.
        pad: The value with which `collate` fills the batch.
        all_channels: Whether the codes have an axis of channels.
        split: Take only the files of "train", "val", "test" or "other", or take "all". Beside
            files that have a split, one without counts as "train".
        channel: Take this channel of each recording, counted from 0, in place of `all_channels`.
        mix_models: Allow tokens that different models made.

    Raises:
        UserError: if there are no token files, an argument is wrong, or the index is damaged. Also
            if the files have several splits, models or channels, and no argument says what to do
            with them. Reading an item raises one that names the file, if that is damaged or holds
            too few codebooks.
    """

    def __init__(
        self,
        folder: str | os.PathLike,
        tier: int | None = None,
        n_quantizers: int | None = None,
        crop_frames: int | None = None,
        pad: int = 0,
        all_channels: bool = False,
        split: str | None = None,
        channel: int | None = None,
        mix_models: bool = False,
    ):
        counts = {"tier": tier, "n_quantizers": n_quantizers, "crop_frames": crop_frames}
        for name, count in counts.items():
            if count is not None and not (isinstance(count, int | np.integer) and count >= 1):
                raise UserError(f"{name} must be a whole number from 1 up, not {count!r}")
        if tier and n_quantizers:
            raise UserError("give a tier or n_quantizers, not both")
        if split not in (None, *_SPLITS):
            raise UserError(f"split must be one of {', '.join(_SPLITS)}, not {split!r}")
        if channel is not None and (all_channels or not isinstance(channel, int) or channel < 0):
            raise UserError("give a channel from 0 up or all_channels, not both")
        root = os.path.abspath(os.path.expanduser(folder))
        if not os.path.isdir(root):
            raise UserError(f"{folder}: no such folder")
        self.tier = tier
        self.n_quantizers = n_quantizers
        self.crop_frames = crop_frames
        self.pad = pad
        self.all_channels = all_channels
        self.channel = channel

        collection = read_collection(root, Reading({packed.ENDING, arrays.ENDING}))
        skipped = collection.reading.skipped
        for first in skipped[:1]:
            message = f"{len(skipped)} path(s) left out, such as {first.path}: {first.cause}"
            warnings.warn(message, stacklevel=2)
        found = _Survey(split)
        self._files = FileList(root, found.records(collection.files))
        self._columns = [*_LABELS, *sorted(found.columns - set(_LABELS))]
        found.check_index(folder)
        splits = ", ".join(sorted(own or "none" for own in found.splits))
        if not len(self._files) or (split == "train" and found.splits == {None}):
            raise UserError(f"{folder}: no file has the split {split}. They have: {splits}")
        if split is None and len({own or "train" for own in found.splits}) > 1:
            raise UserError(f"{folder} holds the splits {splits}. Give one as split, or 'all'.")
        if len(found.models) > 1 and not mix_models:
            raise UserError(
                f"{folder} holds the tokens of {len(found.models)} models, such as "
                f"{' and '.join(list(found.models.values())[:2])}. To mix them, pass "
                "mix_models=True."
            )
        if found.multichannel:
            with inputs.named(found.multichannel):
                self._check_channels(2)

    def __len__(self) -> int:
        """Return the number of token files."""
        return len(self._files)

    def __getitem__(self, index: int) -> TokenItem:
        """Read the token file at `index`."""
        path, row = self._files.row(index)
        try:
            with inputs.named(path):
                codes, frames = self._read(Path(path), row)
        except OSError as error:
            raise UserError(f"{path}: {error.strerror}") from None
        item = {
            "codes": torch.from_numpy(np.array(codes, np.int64)),
            "start": frames.start,
            "path": path,
        }
        return cast(TokenItem, item | {name: row.get(name) for name in self._columns})

    def collate(self, items: Sequence[TokenItem]) -> TokenBatch:
        """Join `items` into a padded batch. Give this method to a `DataLoader` as `collate_fn`.

        Raises:
            UserError: if the items differ in their number of codebooks.
        """
        shapes = np.array([item["codes"].shape for item in items])
        if len(set(shapes[:, -2])) > 1:
            fewest = items[int(shapes[:, -2].argmin())]["path"]
            raise UserError(f"{fewest} holds fewer codebooks than others. Give n_quantizers.")
        codes = items[0]["codes"].new_full((len(items), *shapes.max(0)), self.pad)
        for padded, item in zip(codes, items, strict=True):
            padded[tuple(map(slice, item["codes"].shape))] = item["codes"]
        rows = cast(Sequence[dict[str, Any]], items)
        batch: dict[str, Any] = {name: [row.get(name) for row in rows] for name in rows[0]}
        lengths = torch.from_numpy(shapes[:, -1].copy())
        return cast(TokenBatch, batch | {"codes": codes, "lengths": lengths})

    def _check_channels(self, count: int) -> None:
        if count > 1 and self.channel is None and not self.all_channels:
            raise BadTokens(
                "it has several channels. Encode with --mono, or pass channel=0 or "
                "all_channels=True."
            )

    def _read(self, path: Path, row: dict[str, Any]) -> tuple[NDArray, range]:
        """Return a file's wanted codes, and which frames they are. `row` is from the index."""
        tiers = row.get("tiers")
        if path.suffix.lower() == packed.ENDING:
            header = packed.read_packed(path).header
            if row and [header.fingerprint, list(header.shape)] != [
                row.get("fingerprint"),
                row.get("shape"),
            ]:
                raise BadTokens(f"it is not the file that {arrays.INDEX} describes")
            tiers = header.tiers
            frames = self._crop(header.shape[2])
            codes: NDArray = packed.read_frames(path, frames)
        else:
            codes = arrays.open_array(path)
            if "checksum" in row and arrays.checksum_of(codes) != row["checksum"]:
                raise BadTokens("it is damaged or edited: its checksum is wrong. Run encode again.")
            frames = self._crop(codes.shape[2])
            codes = codes[..., frames.start : frames.stop]
        count = self.n_quantizers
        if self.tier and not tiers:
            raise BadTokens(f"no {arrays.INDEX} gives its tiers. Give n_quantizers instead.")
        if self.tier and tiers:
            if self.tier > len(tiers):
                raise BadTokens(f"there is no tier {self.tier}: its model has {len(tiers)}")
            count = tiers[self.tier - 1]
        if count and count > codes.shape[1]:
            raise BadTokens(f"it holds {codes.shape[1]} codebooks, fewer than {count}")
        self._check_channels(len(codes))
        if (self.channel or 0) >= len(codes):
            raise BadTokens(f"it has no channel {self.channel}")
        return codes[:, :count] if self.all_channels else codes[self.channel or 0, :count], frames

    def _crop(self, length: int) -> range:
        if not self.crop_frames or length <= self.crop_frames:
            return range(length)
        start = int(torch.randint(length - self.crop_frames + 1, (), device="cpu"))
        return range(start, start + self.crop_frames)


class _Survey:
    """What the index says of a folder's files, gathered while those of `split` are chosen.

    Attributes:
        splits: Those of all the files.
        columns: The names of the chosen files' columns.
        models: One of the chosen files for each model's fingerprint and sample rate.
        multichannel: One of them that has several channels, or "".
    """

    def __init__(self, split: str | None):
        self.splits: set[str | None] = set()
        self.columns: set[str] = set()
        self.models: dict[tuple[object, object], str] = {}
        self.multichannel = ""
        self._split = split
        self._without_row: Path | None = None

    def records(self, files: FileList) -> Iterator[tuple[str, str]]:
        checked_folder = None
        for name, line in zip(files, _index_lines(files), strict=True):
            row = json.loads(line)
            self.splits.add(row.get("split"))
            if not row and not self._without_row and arrays.is_named_as_ours(Path(name)):
                self._without_row = Path(name)
            if self._split not in (None, "all", row.get("split", "train")):
                continue
            if row:
                self.columns.update(index.columns_in(row))
                self.models.setdefault((row.get("fingerprint"), row.get("model_rate")), name)
                if len(row.get("gains") or ()) > 1:
                    self.multichannel = name
            elif name.endswith(packed.ENDING) and os.path.dirname(name) != checked_folder:
                checked_folder = os.path.dirname(
                    name
                )  # One header stands for a folder without rows.
                with suppress(BadTokens, OSError):
                    header = packed.read_packed(Path(name)).header
                    self.models.setdefault((header.fingerprint, header.model_rate), name)
            yield name, line.decode()

    def check_index(self, folder: object) -> None:
        if self._without_row is None:
            return
        message = (
            f"{folder}: {arrays.INDEX} has no row for {self._without_row}, and so not its labels "
            "or its split. The index is damaged, or encode has not finished. Run encode again."
        )
        if arrays.encode_record(self._without_row).get("indexed"):
            raise UserError(message)
        warnings.warn(message, stacklevel=3)  # Some releases kept no rows of packed files.


def _index_lines(files: FileList) -> Iterator[bytes]:
    """Yield each file's row in the index of a folder above it as JSON text, or else `{}`."""
    folders = {Path(folder) for folder in set(map(os.path.dirname, files))}
    above = set(chain.from_iterable([folder, *folder.parents] for folder in folders))
    rows = journal.last_by_path(
        (os.path.join(folder, name), line)
        for folder in sorted(above)  # The nearest index comes last, and so counts.
        if os.path.isfile(folder / arrays.INDEX)
        for name, line in journal.lines(folder / arrays.INDEX)
    )
    row = next(rows, None)
    for file in files:  # Both are in order.
        path = encode_text(file)
        while row and row[0] < path:
            row = next(rows, None)
        yield row[1] if row and row[0] == path else b"{}"
