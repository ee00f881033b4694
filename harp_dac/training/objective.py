"""A micro-batch's way through the generator to the registered losses, and back."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harp_dac.kernels.precision import at_least_float32, in_precision
from harp_dac.method.draws import Draws
from harp_dac.method.quantizer import Quantized
from harp_dac.plugins.batch import Batch
from harp_dac.plugins.registry import LOSSES
from harp_dac.support.errors import UserError
from harp_dac.training.state import TrainState
from harp_dac.training.tally import Tally

_DIFFERENTIABLE = ("fake", "parts", "encoded", "latents", "commitment_loss", "codebook_loss")

Around = Callable[[], AbstractContextManager]


@dataclass
class Forward:
    batch: Batch
    increments_loss: Tensor | None  # weighted
    statistics: Tensor | None  # for the codebooks


def forward(state: TrainState, tally: Tally, audio: Tensor, draws: Draws) -> Forward:
    """Encode, quantize and decode. Losses on increments are scored on the way."""
    model, run = state.generator, partial(in_precision, state.config.run.number_format)
    encoded = at_least_float32(run(model.encoder, model.preprocess(audio, None)))
    is_quantized = not state.progress.needs_seeding
    if is_quantized:
        quantized = state.quantizer(encoded, draws=draws, update=False)
    else:
        quantized = _unquantized(encoded, len(state.groups), draws)

    is_scored = is_quantized and torch.is_grad_enabled()
    fake = parts = increments_loss = None
    if is_scored and state.supervises_groups:
        fake, increments_loss = _score_increments(state, tally, quantized, audio)
    elif is_scored and tally.log_all:
        with torch.no_grad():
            _score_increments(state, tally, quantized, audio)
    if fake is None and hasattr(model.decoder, "parts"):
        parts = at_least_float32(run(model.decoder.parts, quantized.z)[..., : audio.shape[-1]])
        fake = parts.sum(0)
    elif fake is None:
        fake = at_least_float32(run(model.decoder, quantized.z)[..., : audio.shape[-1]])

    batch = Batch(
        input=audio,
        real=audio,
        fake=fake,
        encoded=encoded,
        latents=quantized.latents,
        codes=quantized.codes if is_quantized else None,
        n_groups=quantized.n_groups,
        commitment_loss=quantized.commitment_loss if is_quantized else None,
        codebook_loss=quantized.codebook_loss if is_quantized else None,
        parts=parts,
        model=model,
        step=state.progress.step,
    )
    with torch.no_grad():
        for target in state.targets.values():
            batch.real = target(batch)
    batch.real = batch.real[..., : fake.shape[-1]].contiguous()  # odd strides decode a little short
    return Forward(batch, increments_loss, quantized.statistics)


def backward(
    state: TrainState, tally: Tally, done: Forward, around: Around = nullcontext
) -> Tensor | None:
    """Accumulate the generator's gradients; return the codebooks' statistics.

    Each loss is taken back as far as the batch at once, so one loss's graph lives at a time.
    Their sum then goes through the generator in one pass, within `around`.
    """
    outputs = {n: x for n in _DIFFERENTIABLE if (x := getattr(done.batch, n)) is not None}
    leaves: dict[str, Any] = {
        name: x.detach().contiguous().requires_grad_(x.requires_grad) for name, x in outputs.items()
    }
    batch = replace(done.batch, **leaves)
    for name, loss in state.losses.items():
        names = LOSSES[name].names
        is_used = any(tally.weights[name] for name in names)
        if not hasattr(loss, "score") and (is_used or tally.log_all):
            with torch.set_grad_enabled(is_used):
                for losses in _by_name(loss(batch), names, tally.scale):
                    total = tally.weigh(losses, batch.fake, batch.parts)
                    if total.requires_grad:
                        (total * tally.scale).backward()

    reached = [(outputs[name], x.grad) for name, x in leaves.items() if x.grad is not None]
    if done.increments_loss is not None and done.increments_loss.requires_grad:
        reached.append((done.increments_loss, tally.scale))
    if reached:
        with around():
            torch.autograd.backward([x for x, _ in reached], [gradient for _, gradient in reached])
    return done.statistics


def _score_increments(
    state: TrainState, tally: Tally, quantized: Quantized, audio: Tensor
) -> tuple[Tensor, Tensor]:
    decoder = partial(in_precision, state.config.run.number_format, state.generator.decoder)
    terms = {name: (tally.weights[name], loss.score) for name, loss in state.scorers.items()}
    fake, loss, by_group = state.harp.supervise(
        decoder, quantized, audio, terms, tally.scale, tally.watch
    )
    tally.weigh({name: losses.sum() for name, losses in by_group.items()})
    for name, losses in by_group.items():
        for group, value in enumerate(losses if name.endswith("/loss") else []):
            tally.log(f"{name.removesuffix('loss')}group_{group}", value)
    return fake, loss


def _unquantized(encoded: Tensor, n_groups: int, draws: Draws) -> Quantized:
    """A plain autoencoder's latents, all in the first group."""
    latents = torch.stack([encoded, *[torch.zeros_like(encoded)] * (n_groups - 1)])
    nothing = encoded.new_zeros(())
    return Quantized(
        latents, np.full(len(encoded), n_groups), nothing, nothing, nothing, None, draws
    )


def _by_name(result: Any, names: tuple[str, ...], like: Tensor) -> Iterator[dict[str, Tensor]]:
    """A loss gives a scalar, None or a dict of them; or it yields such, to be added up.

    What it leaves out is zero, so that all processes have the same logs to sum.
    """
    for piece in result if isinstance(result, Iterator) else [result]:
        losses = dict.fromkeys(names) | (
            dict(piece) if isinstance(piece, Mapping) else {names[0]: piece}
        )
        for name, loss in losses.items():
            if name not in names:
                raise UserError(f"loss {names[0]}: it gave {name}, which it has not registered")
            if not (loss is None or (isinstance(loss, Tensor) and loss.numel() == 1)):
                found = f"shape {list(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
                raise UserError(f"loss {name}: return a tensor of one number, not {found}")
        yield {n: torch.zeros_like(like) if x is None else x.reshape(()) for n, x in losses.items()}
