"""A micro-batch's forward pass, its registered losses, and its backward pass."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from harp_dac.families.protocols import DecoderWithParts, implements
from harp_dac.kernels.precision import at_least_float32, in_precision
from harp_dac.method.batch import Batch, encoder_output
from harp_dac.method.draws import RandomChoices
from harp_dac.method.quantizer import Quantized
from harp_dac.plugins.registry import LOSSES
from harp_dac.protocols import LossResult
from harp_dac.support.errors import UserError
from harp_dac.training.step.accumulator import LossAccumulator
from harp_dac.training.step.state import TrainState

# These are the fields of a `Batch` through which a loss's gradient can reach the generator.
_DIFFERENTIABLE = ("fake", "parts", "encoded", "latents", "commitment_loss", "codebook_loss")

ContextFactory = Callable[[], AbstractContextManager[object]]
"""A function that returns a context manager."""


@dataclass
class Forward:
    """The result of a micro-batch's forward pass.

    Attributes:
        batch: The audio, latents and decode, which the losses read.
        increments_loss: The weighted sum of the losses on increments, or None if none has a weight.
        statistics: The counts and sums for `GroupQuantizer.update_codebooks`, or None if no update
            is due.
    """

    batch: Batch
    increments_loss: Tensor | None
    statistics: Tensor | None


def forward(
    state: TrainState,
    accumulator: LossAccumulator,
    audio: Tensor,
    draws: RandomChoices,
    corrupted: Tensor | None = None,
) -> Forward:
    """Encode, quantize and decode a micro-batch, and let the registered targets set `Batch.real`.

    Losses on increments are computed and logged here, since they need decoder passes of their own.
    Their lower tiers are backpropagated at once, so this call can add to the decoder's gradients.

    `audio` is the micro-batch [B, 1, samples], and `draws` holds the step's random choices for it.
    If it has a `corrupted` form, the encoder is given that instead.
    """
    heard = audio if corrupted is None else corrupted
    encoded = encoder_output(state.codec, heard, state.config.run.number_format)
    is_quantized = state.progress.is_quantized
    if is_quantized:
        quantized = state.quantizer(encoded, draws=draws, update=False)
    else:
        quantized = unquantized(encoded, len(state.groups), draws)

    may_score = is_quantized and torch.is_grad_enabled()
    if may_score and state.supervises_groups:
        fake, increments_loss = _score_increments(state, accumulator, quantized, audio)
        parts = None
    else:
        if may_score and accumulator.log_all:
            with torch.no_grad():  # These losses have no weight, and are only logged.
                _score_increments(state, accumulator, quantized, audio)
        fake, parts = decode_with_parts(state, quantized.z, audio.shape[-1])
        increments_loss = None
    batch = batch_of(state, audio, corrupted, encoded, quantized, fake, parts)
    return Forward(batch, increments_loss, quantized.statistics)


def batch_of(
    state: TrainState,
    audio: Tensor,
    corrupted: Tensor | None,
    encoded: Tensor,
    quantized: Quantized,
    fake: Tensor,
    parts: Tensor | None,
) -> Batch:
    """Gather what the losses read, and apply the registered targets."""
    is_quantized = state.progress.is_quantized
    batch = Batch(
        input=audio if corrupted is None else corrupted,
        real=audio,
        fake=fake,
        encoded=encoded,
        latents=quantized.latents,
        codes=quantized.codes if is_quantized else None,
        n_groups=quantized.n_groups,
        commitment_loss=quantized.commitment_loss if is_quantized else None,
        codebook_loss=quantized.codebook_loss if is_quantized else None,
        parts=parts,
        model=state.generator,
        step=state.progress.step,
        stage_latents=quantized.stage_latents,
        uncorrupted=None if corrupted is None else audio,
        precision=state.config.run.number_format,
    )
    with torch.no_grad():
        for target in state.targets.values():
            batch.real = target(batch)
    # A decoder with odd strides ends a few samples early.
    batch.real = batch.real[..., : fake.shape[-1]].contiguous()
    return batch


def backward(
    state: TrainState,
    accumulator: LossAccumulator,
    result: Forward,
    around: ContextFactory = nullcontext,
) -> Tensor | None:
    """Compute the losses on a micro-batch's `Batch`, and accumulate the generator's gradients.

    Each loss is backpropagated at once, but only as far as the tensors of the `Batch`, so that one
    loss's graph lives at a time. The summed gradients then go through the generator in one pass,
    which runs within the context `around()`.

    Returns:
        The codebooks' statistics, `result.statistics`. The caller can then free `result`.
    """
    batch = replace(result.batch)
    cuts = []  # Each is one of the generator's outputs, and the leaf that the losses see instead.
    for field in _DIFFERENTIABLE:
        output = getattr(result.batch, field)
        if output is not None:
            leaf = output.detach().contiguous().requires_grad_(output.requires_grad)
            setattr(batch, field, leaf)
            cuts.append((output, leaf))
    stages = result.batch.stage_latents
    batch.stage_latents = [own.detach().requires_grad_(own.requires_grad) for own in stages]
    cuts += zip(stages, batch.stage_latents, strict=True)

    for name, loss in state.batch_losses.items():
        names = LOSSES[name].names
        has_weight = any(accumulator.weights[name] for name in names)
        if has_weight or accumulator.log_all:
            with torch.set_grad_enabled(has_weight):
                for losses in losses_by_name(loss(batch), names, accumulator.scale):
                    total = accumulator.weigh(losses, batch.fake, batch.parts)
                    if total.requires_grad:
                        (total * accumulator.scale).backward()

    outputs = [output for output, leaf in cuts if leaf.grad is not None]
    gradients = [leaf.grad for _, leaf in cuts if leaf.grad is not None]
    if result.increments_loss is not None and result.increments_loss.requires_grad:
        outputs.append(result.increments_loss)
        gradients.append(accumulator.scale)
    if outputs:
        with around():
            torch.autograd.backward(outputs, gradients)
    return result.statistics


def decode_with_parts(state: TrainState, z: Tensor, length: int) -> tuple[Tensor, Tensor | None]:
    """Return the decode of `z`, cut to `length` samples, and its parts if the decoder has any."""
    decoder = state.generator.decoder
    number_format = state.config.run.number_format
    if implements(decoder, DecoderWithParts):
        parts = at_least_float32(in_precision(number_format, decoder.parts, z)[..., :length])
        return parts.sum(0), parts
    return at_least_float32(in_precision(number_format, state.codec.decoder, z)[..., :length]), None


def _score_increments(
    state: TrainState, accumulator: LossAccumulator, quantized: Quantized, audio: Tensor
) -> tuple[Tensor, Tensor]:
    """Log every loss on increments, and return the decode and those losses' weighted sum."""
    decoder = partial(in_precision, state.config.run.number_format, state.codec.decoder)
    terms = {
        name: (accumulator.weights[name], loss.score)
        for name, loss in state.increment_losses.items()
    }
    fake, loss, by_group = state.harp.supervise(
        decoder, quantized, audio, terms, accumulator.scale, accumulator.record_gradient
    )
    accumulator.weigh({name: losses.sum() for name, losses in by_group.items()})
    for name, losses in by_group.items():
        if name.endswith("/loss"):  # For example, band/loss also logs band/group_0 and so on.
            for group, value in enumerate(losses):
                accumulator.log(f"{name.removesuffix('loss')}group_{group}", value)
    return fake, loss


def unquantized(encoded: Tensor, n_groups: int, draws: RandomChoices) -> Quantized:
    """Return a plain autoencoder's latents: the first group is `encoded`, and the others zero."""
    zeros = [torch.zeros_like(encoded) for _ in range(n_groups - 1)]
    unused = encoded.new_zeros(())
    return Quantized(
        latents=torch.stack([encoded, *zeros]),
        n_groups=np.full(len(encoded), n_groups),
        codes=unused,
        commitment_loss=unused,
        codebook_loss=unused,
        statistics=None,
        draws=draws,
    )


def losses_by_name(
    result: LossResult, names: tuple[str, ...], like: Tensor
) -> Iterator[dict[str, Tensor]]:
    """Check a loss's `result`, and yield each of its values as a dict of scalars under `names`.

    A name that the loss leaves out gets a zero with the device and type of `like`, so that all
    processes have the same logs to sum.
    """
    pieces = result if isinstance(result, Iterator) else [result]
    for piece in pieces:
        given = piece if isinstance(piece, Mapping) else {names[0]: piece}
        losses = {name: torch.zeros_like(like) for name in names if given.get(name) is None}
        for name, loss in given.items():
            if name not in names:
                raise UserError(f"loss {names[0]}: it gave {name}, which it has not registered")
            if isinstance(loss, Tensor) and loss.numel() == 1:
                losses[name] = loss.reshape(())
            elif loss is not None:
                found = f"shape {list(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
                raise UserError(f"loss {name}: return a tensor of one number, not {found}")
        yield {name: losses[name] for name in names}
