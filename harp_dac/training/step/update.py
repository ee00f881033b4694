"""One training step, which reads no value from the device and so never waits for it.

As in DAC, the discriminators are updated first, and the generator then faces the updated ones.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import chain, repeat

import torch
from torch import Tensor

from harp_dac.config.sections import ADVERSARIAL_LOSSES
from harp_dac.families.protocols import implements
from harp_dac.kernels.precision import tf32
from harp_dac.kernels.training.fastpath import faster_codec, weights_computed_once
from harp_dac.method.batch import Batch
from harp_dac.method.draws import RandomChoices
from harp_dac.protocols import HasAfterStep
from harp_dac.training.distributed.buckets import Buckets
from harp_dac.training.distributed.world import World
from harp_dac.training.step.accumulator import LossAccumulator
from harp_dac.training.step.objective import ContextFactory, backward, forward
from harp_dac.training.step.optimizer import Optimizer
from harp_dac.training.step.state import TrainState

SKIPPED = "other/skipped"
"""The name of the logged scalar that is 1 if the step did not update the generator, and else 0."""
OVERFLOWED = "other/overflowed"
"""The name of the logged scalar that is 1 if too high an fp16 loss scale made the step skip."""

Logs = dict[str, Tensor]
"""Scalars on the device, by name."""
# Some audio, its random choices, and its corrupted form if it has one.
_MicroBatch = tuple[Tensor, RandomChoices, Tensor | None]


def train_step(
    state: TrainState,
    world: World,
    audio: Tensor,
    log_all: bool = False,
    corrupted: Tensor | None = None,
) -> Logs:
    """Update the discriminators and then the generator on one batch, changing `state` in place.

    Every process must call this, with its share of the global batch as `audio` [B, 1, samples] on
    its device. With `log_all`, the losses of weight 0 and any gradient norms are computed too.
    If `corrupted` is given, the codec must make `audio` from that.

    Returns:
        The losses and other scalars of the global batch.
    """
    accumulator = _new_accumulator(state, world, log_all)
    *earlier, last = _micro_batches(state, world, audio, corrupted)
    logs: Logs = {}
    buckets = Buckets(world, state.generator.parameters())

    with _training(state, buckets) as last_pass:
        # The discriminators must be updated on the whole batch before the generator faces them.
        # Only one micro-batch keeps its graph meanwhile, and the others are computed twice.
        held = forward(state, accumulator, *last)
        if state.optimizer_d and state.progress.step % state.config.run.disc_every == 0:
            batches = chain([held.batch], _without_graphs(state, accumulator, earlier))
            logs = _update_discriminators(state, world, state.optimizer_d, accumulator, batches)
        measured = []
        for micro_batch in earlier:
            measured.append(backward(state, accumulator, held))
            del held  # This frees its tensors before the next are made.
            held = forward(state, accumulator, *micro_batch)
        measured.append(backward(state, accumulator, held, last_pass))
        del held

    buckets.finish()
    statistics = _summed(measured)
    world.sum_in_place([*_gradients_of_losses(state), *statistics, *accumulator.to_sum()])
    logs |= accumulator.results()
    state.hold_causal()
    logs["other/grad_norm"] = state.optimizer_g.unscale_and_clip(state.loss_scale.value)
    logs |= _update_if_finite(state, logs, statistics)
    state.progress.step += 1
    state.progress.examples += len(audio) * world.size
    return logs


def _new_accumulator(state: TrainState, world: World, log_all: bool) -> LossAccumulator:
    run = state.config.run
    weights = dict(run.lambdas)
    if state.progress.step < state.progress.adversarial_from:
        weights |= dict.fromkeys(ADVERSARIAL_LOSSES, 0.0)
    share = 1 / (world.size * run.grad_accum)
    with_norms = log_all and run.log_grad_norms
    return LossAccumulator(weights, share, state.loss_scale.value, log_all, with_norms)


def _micro_batches(
    state: TrainState, world: World, audio: Tensor, corrupted: Tensor | None
) -> Iterator[_MicroBatch]:
    """Yield each micro-batch of this process's share."""
    run = state.config.run
    start = len(audio) * world.rank
    total = len(audio) * world.size
    heard = repeat(None) if corrupted is None else corrupted.chunk(run.grad_accum)
    for part, own in zip(audio.chunk(run.grad_accum), heard, strict=False):
        yield part, RandomChoices(run.seed, state.progress.step, start, len(part), total), own
        start += len(part)


def _without_graphs(
    state: TrainState,
    accumulator: LossAccumulator,
    micro_batches: list[_MicroBatch],
) -> Iterator[Batch]:
    """Run the generator on one micro-batch at a time, without gradients."""
    for micro_batch in micro_batches:
        with torch.no_grad():
            batch = forward(state, accumulator, *micro_batch).batch
        yield batch


@contextmanager
def _training(state: TrainState, buckets: Buckets) -> Iterator[ContextFactory]:
    """Put the models in training mode, with the faster layers and the run's precision settings.

    Yields:
        A function that returns the context for the generator's last backward pass.
    """
    run = state.config.run
    model = state.generator
    for module in (model, state.quantizer, state.harp):
        module.train()

    def last_pass() -> AbstractContextManager:
        if buckets.world.size > 1:
            pass_gradients_on()
        return buckets.last_pass()

    with (
        state.skipping_outer_layers(),
        weights_computed_once(model) as pass_gradients_on,
        faster_codec(model, state.fuses_snake),
        tf32(run.tf32),
    ):
        yield last_pass


def _update_discriminators(
    state: TrainState,
    world: World,
    optimizer: Optimizer,
    accumulator: LossAccumulator,
    batches: Iterable[Batch],
) -> Logs:
    total = torch.zeros_like(accumulator.scale)
    for loss in state.discriminators.discriminator_losses(batches):
        (loss * accumulator.scale).backward()
        total += loss.detach() * accumulator.share
    world.sum_in_place([*optimizer.gradients(), total])
    norm = optimizer.unscale_and_clip(state.loss_scale.value)
    optimizer.step((norm + total).isfinite())
    optimizer.advance_schedule()
    return {"adv/disc_loss": total, "other/grad_norm_d": norm}


def _gradients_of_losses(state: TrainState) -> list[Tensor]:
    """Return the gradients of the losses' own parameters, which `Buckets` does not all-reduce."""
    own = {id(parameter.grad) for parameter in state.generator.parameters()}
    return [gradient for gradient in state.optimizer_g.gradients() if id(gradient) not in own]


def _summed(measured: list[Tensor | None]) -> list[Tensor]:
    """Return the sum of the micro-batches' codebook statistics in a list, or [] if all are None."""
    found = [statistics for statistics in measured if statistics is not None]
    return [sum(found[1:], found[0])] if found else []


def _update_if_finite(state: TrainState, logs: Logs, statistics: list[Tensor]) -> Logs:
    """Update the generator, codebooks and weight average, if all losses and gradients are finite.

    Otherwise none of them changes. If only the generator's side fails, the discriminators keep
    their update, which was sound. The learning rate's schedule advances in either case.

    Returns:
        The scalars that say whether the step was skipped, and in fp16 the new loss scale.
    """

    def finite(*names: str) -> Tensor:
        return torch.stack([logs[name] for name in names if name in logs]).isfinite().all()

    losses_finite = finite("loss", "adv/disc_loss")
    accept = losses_finite & finite("other/grad_norm", "other/grad_norm_d")
    moves = accept & (state.progress.step >= state.progress.held_until)
    state.optimizer_g.idle_updates = state.progress.held_until
    state.optimizer_g.step(moves)
    state.optimizer_g.advance_schedule()
    for loss in state.losses.values():
        if implements(loss, HasAfterStep):
            loss.after_step()
    for summed in statistics:
        state.quantizer.update_codebooks(summed, moves)
    state.average.update(moves)

    outcome = {SKIPPED: (~accept).float()}
    scale = state.loss_scale
    if scale.enabled:
        overflowed = ~accept & losses_finite & scale.can_shrink()
        scale.update(accept, overflowed)
        outcome |= {OVERFLOWED: overflowed.float(), "other/loss_scale": scale.value}
    return outcome
