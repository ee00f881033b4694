"""The contracts of the parts that can be registered with the trainer.

A part need not inherit from one. Each `register_*` decorator is annotated with the protocols that
it accepts, so a type checker such as mypy reports a part that breaks its contract.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

from harp_dac.families.protocols import (
    Codec,
    DecoderWithParts,
    Quantizer,
    ResidualCodec,
    Stage,
    StageOnChannels,
    implements,
)

if TYPE_CHECKING:
    import numpy as np
    from audiotools import AudioSignal
    from torch import Tensor

    from harp_dac.method.band_loss import Increment
    from harp_dac.method.batch import Batch

__all__ = [
    "BatchFunction",
    "BatchModule",
    "Callback",
    "Codec",
    "DecoderWithParts",
    "Discriminator",
    "EndCallback",
    "HasAfterStep",
    "IncrementLoss",
    "IndexedSource",
    "LogCallback",
    "Loss",
    "LossResult",
    "LossValue",
    "Quantizer",
    "ResidualCodec",
    "SaveCallback",
    "Source",
    "Stage",
    "StageOnChannels",
    "Target",
    "TargetForTiers",
    "Transform",
    "ValidatedLoss",
    "ValidationCallback",
    "implements",
]

_Result = TypeVar("_Result", covariant=True)


class BatchModule(Protocol[_Result]):
    """A loss or a target that is a `torch.nn.Module`."""

    def forward(self, batch: Batch, /) -> _Result:
        """Return the loss or the target of a micro-batch."""

    def __call__(self, batch: Batch, /) -> _Result:
        """Call `forward`. Every module has this method."""


class BatchFunction(Protocol[_Result]):
    """A loss or a target that is a function, or another callable that is not a module."""

    def __call__(self, batch: Batch, /) -> _Result:
        """Return the loss or the target of a micro-batch."""

    if TYPE_CHECKING:
        # torch declares that a module's `__call__` takes and returns anything, so every module
        # would match. Only modules narrow `__setattr__`, so this sends them to `BatchModule`.
        def __setattr__(self, name: str, value: object, /) -> None: ...


LossValue: TypeAlias = "Tensor | Mapping[str, Tensor | None] | None"
"""A scalar loss, or None for zero. A loss with several names gives a dict of those, by name."""
LossResult: TypeAlias = "LossValue | Iterator[LossValue]"
"""A `LossValue`, or an iterator of them, which are backpropagated one at a time and added up."""
Loss: TypeAlias = BatchModule[LossResult] | BatchFunction[LossResult]
"""A loss of a `Batch`, for `register_loss`. It should be a mean over the examples."""
Target: TypeAlias = BatchModule["Tensor"] | BatchFunction["Tensor"]
"""A function from a `Batch` to its new `real` [B, 1, samples], for `register_target`."""


class IncrementLoss(Protocol):
    """A loss on what each group adds to the decode, for `register_loss`.

    It shares the decoder passes and the stop-gradients of the band loss.
    """

    def score(self, increment: Increment, /) -> Tensor:
        """Return one loss for each of the N increments [N]."""


class HasAfterStep(Protocol):
    """A `Loss` or an `IncrementLoss` that is called again after each step of the optimiser."""

    def after_step(self) -> None:
        """Act on the updated parameters, for example to put them back in range."""


class ValidatedLoss(Protocol):
    """A `Loss` or an `IncrementLoss` that can ask to be computed on the validation set too."""

    @property
    def in_validation(self) -> bool:
        """Whether each validation reports it, with all groups active and without gradients."""


class TargetForTiers(Protocol):
    """A target that depends on `Batch.n_groups`, and so can ask for group dropout."""

    @property
    def needs_group_dropout(self) -> bool:
        """Whether to turn group dropout on, if the key `GroupQuantizer.dropout` is not set."""


class Discriminator(Protocol):
    """A `torch.nn.Module` that tells real audio from decoded, for `register_discriminator`."""

    def forward(self, audio: Tensor, /) -> Tensor | Sequence[Tensor] | Sequence[Sequence[Tensor]]:
        """Return the feature maps of `audio` [B, 1, samples], with the logits last.

        A discriminator with several heads returns one such list for each.
        """


class Transform(Protocol):
    """A subclass of audiotools' `BaseTransform`, for `register_transform`.

    The base class provides these methods. A subclass defines `_transform`, and `_instantiate` if
    it draws random values.
    """

    def instantiate(self, state: np.random.RandomState, signal: AudioSignal) -> dict[str, Any]:
        """Draw from `state` the keyword arguments of `transform` for the excerpt `signal`."""

    def transform(self, signal: AudioSignal, **kwargs: Any) -> AudioSignal:
        """Return `signal` augmented with the arguments `kwargs`, which `instantiate` drew."""


class IndexedSource(Protocol):
    """A data source with a length, whose items depend on their index alone."""

    def __len__(self) -> int:
        """Return the number of items."""

    def __getitem__(self, index: int, /) -> str | PathLike[str] | tuple[np.ndarray | Tensor, int]:
        """Return an audio file's path, or samples [T] or [channels, T] and their rate in Hz.

        All items of a source must be of the same one of these two kinds.
        """


Source: TypeAlias = IndexedSource | Iterator[str | PathLike[str]]
"""Audio for `register_source`: an `IndexedSource`, or an iterator of paths."""


class LogCallback(Protocol):
    """A callback that receives the logged training scalars, such as the losses."""

    def on_log(self, step: int, values: dict[str, float], /) -> None:
        """Receive the training scalars of `step`, by name.

        This is called every `log_freq` steps, and at any step that validates, saves a checkpoint
        or writes audio samples.
        """


class ValidationCallback(Protocol):
    """A callback that is told of validations."""

    def on_validation(self, step: int, values: dict[str, float], /) -> None:
        """Receive the validation's scalars by name, after the checkpoint of `step` is saved."""


class SaveCallback(Protocol):
    """A callback that is told of checkpoints."""

    def on_save(self, step: int, folders: list[Path], /) -> None:
        """Receive the folders, such as `best` and `latest`, under which `step` was saved."""


class EndCallback(Protocol):
    """A callback that is told when training ends."""

    def on_end(self) -> None:
        """Clean up. This is also called after a stop signal or an error."""


Callback: TypeAlias = LogCallback | ValidationCallback | SaveCallback | EndCallback
"""An object with `on_log`, `on_validation`, `on_save` or `on_end`, for `register_callback`."""
