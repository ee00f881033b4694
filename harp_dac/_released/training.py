"""This module keeps what `harp_dac.training` needs only for earlier releases.

That is its renamed and retired names, and the way to find the files of a first release's run.
"""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from harp_dac.config.resolve import Config
from harp_dac.data.decoding import AUDIO_EXTENSIONS, FFMPEG_EXTENSIONS, NEWER_EXTENSIONS
from harp_dac.support.errors import UserError
from harp_dac.training import adversary, collection, datasets, loop, objective, optimizer, tally

Around = objective.ContextFactory
Batch = datasets.AudioBatch
Judges = adversary.Discriminators
Tally = tally.LossAccumulator
Watch = loop.Monitors


@torch.no_grad()
def _snapshot(owner: optimizer.Optimizer) -> Callable[[Tensor], None]:
    """Copy the optimiser's parameters and AdamW state, for `Optimizer.snapshot`.

    Returns:
        A function to call once after a step, with a boolean tensor. If that is false, it puts the
        copies back, which undoes the step.
    """

    def tensors() -> list[Tensor]:
        moments = [tensor for state in owner.adamw.state.values() for tensor in state.values()]
        return [*owner.parameters, *moments]

    copies = {id(tensor): tensor.clone() for tensor in tensors()}

    @torch.no_grad()
    def keep_if(accept: Tensor) -> None:
        for tensor in tensors():
            # The first step creates the moments, from zero.
            before = copies.pop(id(tensor)) if id(tensor) in copies else torch.zeros_like(tensor)
            torch.where(accept, tensor, before, out=tensor)

    return keep_if


def _list_as_first_released(config: Config, digest: str) -> collection.Listing:
    """List a run's files by the first release's rules, to resume a run which that release began.

    `digest` is that of the run's original list. It shows whether FFmpeg's formats were included.
    """
    listing = _list_without(config, NEWER_EXTENSIONS)
    if listing.digest() != digest:
        # That release left out FFmpeg's formats on a machine without the program.
        with suppress(UserError):
            fewer = _list_without(config, NEWER_EXTENSIONS | FFMPEG_EXTENSIONS)
            if fewer.digest() == digest:
                listing = fewer
    listing.notes.append("This run keeps the files and the split that it began with.")
    return listing


def _list_without(config: Config, extensions: frozenset[str]) -> collection.Listing:
    finders = {scope: collection.finder_for(config, scope) for scope in ("train", "val")}
    for finder in finders.values():
        finder.as_first_released = True
        if finder.extensions == AUDIO_EXTENSIONS:
            finder.extensions = AUDIO_EXTENSIONS - extensions
    return collection._list_with(config, finders)
