"""One training step. Nothing here reads a value from the device.

As in DAC, the discriminators are updated first, and the generator then faces the updated ones.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain

import torch
from torch import Tensor

from harp_dac.config.sections import ADVERSARIAL_LOSSES
from harp_dac.kernels.fastpath import faster_codec, weights_computed_once
from harp_dac.method.draws import Draws
from harp_dac.plugins.batch import Batch
from harp_dac.training.objective import backward, forward
from harp_dac.training.optimizer import Optimizer
from harp_dac.training.state import TrainState
from harp_dac.training.tally import Tally
from harp_dac.training.world import World

SKIPPED = "other/skipped"  # 1 if the step changed nothing
OVERFLOWED = "other/overflowed"  # 1 if that was only fp16 finding its loss scale

Logs = dict[str, Tensor]
KeepIf = Callable[[Tensor], None]  # undoes an update, unless given a true scalar


def train_step(state: TrainState, world: World, audio: Tensor, log_all: bool = False) -> Logs:
    """Train on this process's share [B, 1, samples] of the global batch.

    Returns scalars of the whole batch, on the device. A loss of weight zero is among them
    only with `log_all`.
    """
    tally = _new_tally(state, world, log_all)
    *earlier, last = _micro_batches(state, world, audio)
    logs: Logs = {}
    keep_discriminators = None

    with _training(state):
        # The discriminators must see the whole batch before the generator's losses. Only one
        # micro-batch keeps its graph meanwhile; the others are computed again.
        held = forward(state, tally, *last)
        if state.optimizer_d and state.progress.step % state.config.run.disc_every == 0:
            again = (torch.no_grad()(forward)(state, tally, *micro).batch for micro in earlier)
            logs, keep_discriminators = _update_discriminators(
                state, world, state.optimizer_d, tally, chain([held.batch], again)
            )
        measured = [backward(state, tally, held)]
        del held
        measured += [backward(state, tally, forward(state, tally, *micro)) for micro in earlier]

    statistics = _summed(measured)
    world.sum_in_place([*state.optimizer_g.gradients(), *statistics, *tally.to_sum()])
    logs |= tally.results()
    logs["other/grad_norm"] = state.optimizer_g.unscale_and_clip(state.loss_scale.value)
    logs |= _update_if_finite(state, logs, statistics, keep_discriminators)
    state.progress.step += 1
    state.progress.examples += len(audio) * world.size
    return logs


def _new_tally(state: TrainState, world: World, log_all: bool) -> Tally:
    run, weights = state.config.run, dict(state.config.run.lambdas)
    if state.progress.step < state.progress.adversarial_from:
        weights |= dict.fromkeys(ADVERSARIAL_LOSSES, 0.0)
    share = 1 / (world.size * run.grad_accum)
    return Tally(weights, share, state.loss_scale.value, log_all, log_all and run.log_grad_norms)


def _micro_batches(
    state: TrainState, world: World, audio: Tensor
) -> Iterator[tuple[Tensor, Draws]]:
    run, start, total = state.config.run, len(audio) * world.rank, len(audio) * world.size
    for part in audio.chunk(run.grad_accum):
        yield part, Draws(run.seed, state.progress.step, start, len(part), total)
        start += len(part)


@contextmanager
def _training(state: TrainState) -> Iterator[None]:
    run = state.config.run
    for module in (state.generator, state.quantizer, state.harp):
        module.train()
    with weights_computed_once(state.generator), faster_codec(state.generator, run.compile):
        yield


def _update_discriminators(
    state: TrainState, world: World, optimizer: Optimizer, tally: Tally, batches: Iterable[Batch]
) -> tuple[Logs, KeepIf]:
    """Take the step; return its logs, and the means to undo it should the generator's fail."""
    total = torch.zeros_like(tally.scale)
    for loss in state.judges.discriminator_losses(batches):
        (loss * tally.scale).backward()
        total += loss.detach() * tally.share
    world.sum_in_place([*optimizer.gradients(), total])
    norm = optimizer.unscale_and_clip(state.loss_scale.value)
    keep_if = optimizer.snapshot()
    optimizer.step(norm.isfinite())
    optimizer.advance_schedule()
    return {"adv/disc_loss": total, "other/grad_norm_d": norm}, keep_if


def _summed(measured: list[Tensor | None]) -> list[Tensor]:
    """The codebooks' statistics over the micro-batches, if there are any."""
    found = [statistics for statistics in measured if statistics is not None]
    return [torch.stack(found).sum(0)] if found else []


def _update_if_finite(
    state: TrainState, logs: Logs, statistics: list[Tensor], keep_discriminators: KeepIf | None
) -> Logs:
    """A step counts for both networks, the codebooks and the average, or for none."""

    def finite(*names: str) -> Tensor:
        return torch.stack([logs[name] for name in names if name in logs]).isfinite().all()

    losses_finite = finite("loss", "adv/disc_loss")
    accept = losses_finite & finite("other/grad_norm", "other/grad_norm_d")
    state.optimizer_g.step(accept)
    state.optimizer_g.advance_schedule()
    for loss in state.losses.values():
        if hasattr(loss, "after_step"):
            loss.after_step()
    if keep_discriminators:
        keep_discriminators(accept)
    for summed in statistics:
        state.quantizer.update_codebooks(summed, accept)
    state.average.update(accept)

    outcome, scale = {SKIPPED: (~accept).float()}, state.loss_scale
    if scale.enabled:
        overflowed = ~accept & losses_finite & scale.can_shrink()
        scale.update(accept, overflowed)
        outcome |= {OVERFLOWED: overflowed.float(), "other/loss_scale": scale.value}
    return outcome
