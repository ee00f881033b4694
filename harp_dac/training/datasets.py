"""Build audiotools datasets from the config, and load batches from them."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count

import numpy as np
import torch
from audiotools import AudioSignal
from audiotools.core import util
from audiotools.data import transforms
from audiotools.data.datasets import AudioDataset, ConcatDataset
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from harp_dac.config import sections
from harp_dac.config.resolve import Config
from harp_dac.data.loader import ExcerptLoader
from harp_dac.data.sources.filelist import FileList
from harp_dac.data.sources.listing import read_collection
from harp_dac.data.sources.readers.roles import Split
from harp_dac.plugins.imports import import_code
from harp_dac.plugins.registry import TRANSFORMS
from harp_dac.support.errors import UserError, came_from_users_code
from harp_dac.support.outputs import Skipped
from harp_dac.training.collection import reading_for
from harp_dac.training.distributed.signals import stop_signals_blocked
from harp_dac.training.distributed.world import World

_DEFAULT_EXAMPLES = {"train": 10**9, "val": 1000}
# These transforms mix in audio that they read from files of their own.
_MIXERS = (transforms.BackgroundNoise, transforms.CrossTalk, transforms.RoomImpulseResponse)


@dataclass
class AudioBatch:
    """The excerpts that the loader has read for one step.

    Attributes:
        audio: The excerpts after their transforms [B, 1, samples].
        paths: The file that each came from.
        skipped: The files that failed to read on the way, and were replaced by others.
        corrupted: The excerpts after `build_transform.corrupt` too, if that key names a transform.
    """

    audio: Tensor
    paths: list[str]
    skipped: list[Skipped] = field(default_factory=list)
    corrupted: Tensor | None = None

    def on(self, device: torch.device) -> tuple[Tensor, Tensor | None]:
        """Return `audio` and `corrupted` on `device`, without waiting for it."""
        corrupted = self.corrupted
        if corrupted is not None:
            corrupted = corrupted.to(device, non_blocking=True)
        return self.audio.to(device, non_blocking=True), corrupted

    def pin_memory(self) -> "AudioBatch":
        """Move the audio to pinned memory, and return this batch. The `DataLoader` calls it."""
        self.audio = self.audio.pin_memory()
        if self.corrupted is not None:
            self.corrupted = self.corrupted.pin_memory()
        return self


class Excerpts(Dataset):
    """DAC's dataset of audio excerpts. Indexed with several indices, it returns an `AudioBatch`.

    The domains take turns, and an excerpt depends on its index alone. Transforms run here, on one
    excerpt at a time in the loader's processes. On the training device they would make the host
    wait for the device, and would depend on the other excerpts of the batch.

    `scope` is "train" or "val", and `domains` is `Listing.domains[scope]`.

    Attributes:
        notes: What was left out of the audio, or of that which the transforms mix in.

    Raises:
        UserError: If a transform cannot be built, or `AudioLoader.weights` does not fit a domain.
    """

    def __init__(self, config: Config, scope: str, domains: list[list[FileList]]):
        # A loader process that was spawned, and not forked, lacks the user's code so far.
        import_code(config.run.imports)
        self.config = config
        self.scope = scope
        self.domains = domains
        self.notes: list[str] = []
        with config.bound(scope):
            self.transform, self._corruption = _build_transforms(config, scope, self.notes)
        settings = config.section(sections.AudioLoader, scope)
        weights = settings.weights
        datasets = []
        for sources in domains:
            if weights and (len(weights) != len(sources) or not any(weights)):
                raise UserError(f"AudioLoader.weights: give one for each of {len(sources)} sources")
            loader = ExcerptLoader(
                sources, weights, settings.shuffle, settings.shuffle_state, settings.channel
            )
            arguments = config.arguments(sections.AudioDataset, scope)
            arguments["n_examples"] = arguments["n_examples"] or _DEFAULT_EXAMPLES[scope]
            if scope == "train" and arguments["n_examples"] < sum(map(len, sources)):
                self.notes.append(
                    f"AudioDataset.n_examples is {arguments['n_examples']}, so the run uses only "
                    f"that many of a domain's {sum(map(len, sources))} files."
                )
            rate = config.values["DAC.sample_rate"]
            datasets.append(AudioDataset([loader], rate, transform=self.transform, **arguments))
        self.items = ConcatDataset(datasets)

    def __reduce__(self) -> tuple[type["Excerpts"], tuple[object, ...]]:
        # It is built anew, since a user's classes cannot be unpickled before they are imported.
        return Excerpts, (self.config, self.scope, self.domains)

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, indices: Iterable[int]) -> AudioBatch | UserError:
        # An error is returned, since a DataLoader would wrap a raised one in a traceback.
        try:
            return self.batch(indices)
        except UserError as error:
            return error

    def batch(self, indices: Iterable[int]) -> AudioBatch:
        """Read the excerpts at `indices`, which wrap around at the dataset's length.

        Raises:
            UserError: If one of audiotools' transforms fails.
        """
        with self.config.bound(self.scope):
            return self._read(indices)

    def _read(self, indices: Iterable[int]) -> AudioBatch:
        clips = []
        corrupted = []
        paths = []
        skipped = []
        for index in indices:
            try:
                with torch.random.fork_rng(devices=[]):
                    torch.default_generator.manual_seed(index)  # Some transforms draw noise.
                    item = self.items[index % len(self)]
                    arguments = util.collate([item["transform_args"]])
                    signal = self.transform(item["signal"], **arguments)
                    clips.append(signal.audio_data)
                    if self._corruption is not None:
                        corrupted.append(_corrupted(signal, self._corruption, index))
            except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
                if came_from_users_code(error):
                    raise
                raise UserError(
                    f"{self.scope}/build_transform: a transform failed: {error}"
                ) from error
            paths.append(item["path"])
            skipped += item["skipped"]
        return AudioBatch(
            torch.cat(clips), paths, skipped, torch.cat(corrupted) if corrupted else None
        )


def _corrupted(clean: AudioSignal, corruption: transforms.Compose, index: int) -> Tensor:
    # These draws are apart from the excerpt's own, so that a run's clean audio stays the same.
    drawn = corruption.instantiate(np.random.RandomState([index, 1]), clean)
    return corruption(clean.clone(), **util.collate([drawn])).audio_data


def _build_transforms(
    config: Config, scope: str, notes: list[str]
) -> tuple[transforms.Compose, transforms.Compose | None]:
    """Return the transform of every excerpt, and any further one of the codec's input alone."""

    def build(name: str) -> transforms.BaseTransform:
        part = TRANSFORMS[name]
        arguments = config.arguments(part.builder, scope)
        context = {"config": config, "sample_rate": config.values["DAC.sample_rate"]}
        if not (isinstance(part.builder, type) and issubclass(part.builder, _MIXERS)):
            transform = part.build(arguments, context)
            if not isinstance(transform, transforms.BaseTransform):
                raise UserError(f"build_transform: {name} is not an audiotools BaseTransform")
            return transform
        if not arguments.get("sources"):
            raise UserError(f"{name}.sources: give the audio that this transform mixes in")
        # audiotools 0.7.2 gives these its own loader, which can no longer read a file.
        mixer: transforms.BaseTransform = part.build(arguments | {"sources": []}, context)
        lists = []
        for source in arguments["sources"]:
            collection = read_collection(source, reading_for(config, scope))
            notes.extend(collection.remarks)
            is_free = collection.splits <= Split.TRAIN
            if scope == "train" and is_free.any() and not is_free.all():
                notes.append(
                    f"{name} mixes in only the {is_free.sum()} training files of {source}."
                )
                collection.files = collection.files.where(is_free)
            lists.append(collection.files)
        mixer.loader = ExcerptLoader(lists, arguments.get("weights"))
        return mixer

    recipe = config.section(sections.build_transform, scope)
    stages = []
    for stage, names, prob in [
        ("preprocess", recipe.preprocess, 1.0),
        ("augment", recipe.augment, recipe.augment_prob),
        ("postprocess", recipe.postprocess, 1.0),
    ]:
        members = [build(name) for name in names or ["Identity"]]
        stages.append(transforms.Compose(*members, name=stage, prob=prob))
    corruption = None
    if recipe.corrupt:
        members = [build(name) for name in recipe.corrupt]
        corruption = transforms.Compose(*members, name="corrupt", prob=recipe.corrupt_prob)
    return transforms.Compose(*stages), corruption


def training_indices(position: int, batch_size: int, world: World) -> Iterator[range]:
    """Yield, for each step without end, the dataset indices of this process's share of the batch.

    `position` is the number of examples that the run has used so far, none of which is read again.
    `batch_size` is the size of the global batch.
    """
    share = batch_size // world.size
    for start in count(position + world.rank * share, batch_size):
        yield range(start, start + share)


@contextmanager
def batches(
    data: Excerpts, indices: Iterable[range], num_workers: int, world: World
) -> Iterator[Iterator[AudioBatch]]:
    """Yield an iterator of batches, which loader processes read ahead until the context ends.

    `indices` has one range for each batch. `num_workers` is the number of loader processes on this
    machine, of which this process starts its share. With 0, it reads the batches itself.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else num_workers
    share = max(num_workers // world.local_size, 1) if num_workers else 0
    workers = min(share, cores)
    pinned = world.device.type == "cuda"
    loader = DataLoader(
        data, None, sampler=indices, num_workers=workers, pin_memory=pinned, collate_fn=_same
    )
    with stop_signals_blocked():
        iterator = iter(loader)

    def checked() -> Iterator[AudioBatch]:
        for batch in iterator:
            if isinstance(batch, UserError):
                raise batch
            yield batch

    try:
        yield checked()
    finally:
        if workers:
            iterator._shutdown_workers()  # type: ignore[attr-defined]
            for worker in iterator._workers:  # type: ignore[attr-defined]
                worker.kill()  # One that is stuck has the loader's SIGTERM blocked.


def _same(batch: object) -> object:
    return batch
