"""One training step: DAC's, with the band loss.

As in DAC, the discriminator is updated first and the generator then faces the updated one.
Nothing here reads a value from the device.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from dac.nn.loss import GANLoss
from torch import Tensor, nn

from harp_dac.compat import LossSignal
from harp_dac.config.sections import ADVERSARIAL_LOSSES, BAND_LOSS, LEAKAGE_LOSS, SPLIT_MEL_LOSS
from harp_dac.method.draws import Draws
from harp_dac.method.fastpath import faster_layers, weights_computed_once
from harp_dac.method.loss import HarpOutput
from harp_dac.method.quantizer import Quantized
from harp_dac.method.shelf import shelved
from harp_dac.training.optimizer import Optimizer
from harp_dac.training.state import TrainState
from harp_dac.training.world import World

SKIPPED = "other/skipped"  # 1 if the step changed nothing
OVERFLOWED = "other/overflowed"  # 1 if that was only fp16 finding its loss scale
_HALF_TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}


@dataclass
class _Forward:
    """A micro-batch that has been through the generator."""

    real: Tensor
    fake: Tensor
    extra_loss: Tensor | float = 0.0  # weighted: the losses that are not of `fake` alone
    statistics: Tensor | None = None  # for the codebooks

    def __post_init__(self) -> None:
        self.real = self.real[..., : self.fake.shape[-1]]  # odd strides decode a little short


def train_step(
    state: TrainState, world: World, audio: Tensor, log_all: bool = False
) -> dict[str, Tensor]:
    """Train on this process's share [B, 1, samples] of the global batch.

    Returns scalars of the whole batch, on the device. A loss of weight zero is among them
    only with `log_all`.
    """
    return _Step(state, world, log_all).run(audio)


class _Step:
    def __init__(self, state: TrainState, world: World, log_all: bool):
        self.state, self.world, self.log_all = state, world, log_all
        self.settings = state.config.run
        self.weights = defaultdict(float, self.settings.lambdas)
        if state.progress.step < state.progress.adversarial_from:
            self.weights.update(dict.fromkeys(ADVERSARIAL_LOSSES, 0.0))
        # Gradients and logs are summed over micro-batches and processes.
        self.share = 1 / (world.size * self.settings.grad_accum)
        self.scale = state.loss_scale.value * self.share
        self.logs: dict[str, Tensor] = {}

    def run(self, audio: Tensor) -> dict[str, Tensor]:
        state = self.state
        for module in (state.generator, state.quantizer, state.harp):
            module.train()
        *earlier, last = self._micro_batches(audio)
        keep_discriminator = None

        with (
            weights_computed_once(state.generator),
            faster_layers(state.generator, self.settings.compile),
            faster_layers(state.discriminator or nn.Identity()),
        ):
            # The discriminator must see the whole batch before the generator's losses. Only
            # one micro-batch keeps its graph meanwhile; the others are computed again.
            held = self._forward(*last)
            if state.optimizer_d and state.progress.step % self.settings.disc_every == 0:
                keep_discriminator = self._update_discriminator(state.optimizer_d, held, earlier)
            statistics = [self._backward(held)]
            del held
            statistics += [self._backward(self._forward(*micro)) for micro in earlier]

        measured = (
            [torch.stack(found).sum(0)]
            if (found := [s for s in statistics if s is not None])
            else []
        )
        self.world.sum_in_place([*state.optimizer_g.gradients(), *measured, *self._summed_logs()])
        self.logs["other/grad_norm"] = state.optimizer_g.unscale_and_clip(state.loss_scale.value)

        def finite(*names: str) -> Tensor:
            return torch.stack([self.logs[n] for n in names if n in self.logs]).isfinite().all()

        losses_finite = finite("loss", "adv/disc_loss")
        accept = losses_finite & finite("other/grad_norm", "other/grad_norm_d")
        state.optimizer_g.step(accept)
        state.harp.bands.project()
        if keep_discriminator:
            keep_discriminator(accept)
        for summed in measured:
            state.quantizer.update_codebooks(summed, accept)

        overflowed = ~accept & losses_finite & state.loss_scale.can_shrink()
        state.loss_scale.update(accept, overflowed)
        state.optimizer_g.advance_schedule()
        if state.optimizer_d and keep_discriminator:
            state.optimizer_d.advance_schedule()
        state.progress.step += 1
        state.progress.examples += len(audio) * self.world.size
        if state.loss_scale.enabled:
            self.logs |= {
                OVERFLOWED: overflowed.float(),
                "other/loss_scale": state.loss_scale.value,
            }
        return self.logs | {SKIPPED: (~accept).float()}

    def _micro_batches(self, audio: Tensor) -> Iterator[tuple[Tensor, Draws]]:
        start, total = len(audio) * self.world.rank, len(audio) * self.world.size
        for part in audio.chunk(self.settings.grad_accum):
            yield part, Draws(self.settings.seed, self.state.progress.step, start, len(part), total)
            start += len(part)

    def _forward(self, real: Tensor, draws: Draws) -> _Forward:
        state = self.state
        z = self._in_precision(state.generator.encoder, state.generator.preprocess(real, None))
        decoder = partial(self._in_precision, state.generator.decoder)
        if state.progress.needs_seeding:  # a plain autoencoder until then
            return _Forward(real, decoder(z)[..., : real.shape[-1]].float())
        quantized = state.quantizer(z, draws=draws, update=False)
        training = torch.is_grad_enabled()
        extra_loss: Tensor | float = 0.0
        if training and self.settings.supervises_groups:
            out = state.harp(decoder, quantized, real, backward_scale=self.scale)
            fake, extra_loss = out.audio, out.loss
            self._log_groups(out)
        elif training and self.weights[SPLIT_MEL_LOSS]:
            fake, extra_loss = self._decode_split_bands(quantized, real)
        else:
            fake = decoder(quantized.z)[..., : real.shape[-1]].float()
        if training and self.log_all and not self.settings.supervises_groups:
            with torch.no_grad():
                self._log_groups(state.harp(decoder, quantized, real))
        if self.settings.shelf_db:
            real = shelved(real, quantized.n_groups, state.groups, self.settings.shelf_db)
        vq_losses = {
            "vq/commitment_loss": quantized.commitment_loss,
            "vq/codebook_loss": quantized.codebook_loss,
        }
        if training:
            extra_loss = extra_loss + self._weighted(vq_losses)
        return _Forward(real, fake, extra_loss, quantized.statistics)

    def _decode_split_bands(self, quantized: Quantized, real: Tensor) -> tuple[Tensor, Tensor]:
        """The band-split codec's decode, and its mel loss on each band."""
        codec, mel_loss = self.state.generator, self.state.reconstruction_losses["mel/loss"]
        parts = self._in_precision(codec.decoder.parts, quantized.z)[..., : real.shape[-1]].float()
        wanted = codec.encoder.split(real)[..., : parts.shape[-1]]
        loss = mel_loss(self._signal(parts.flatten(0, 1)), self._signal(wanted.flatten(0, 1)))
        return parts.sum(0), self._weighted({SPLIT_MEL_LOSS: loss})

    def _log_groups(self, out: HarpOutput) -> None:
        self._weighted({BAND_LOSS: out.group_losses.sum(), LEAKAGE_LOSS: out.group_leakage.sum()})
        for group, loss in enumerate(out.group_losses):
            self._log(f"band/group_{group}", loss)

    def _update_discriminator(
        self, optimizer: Optimizer, held: _Forward, others: list[tuple[Tensor, Draws]]
    ) -> Callable[[Tensor], None]:
        """Take the step, and return the means to undo it should the generator's fail."""
        assert self.state.discriminator
        with weights_computed_once(self.state.discriminator):
            for micro in [None, *others]:
                with torch.no_grad():
                    batch = self._forward(*micro) if micro else held
                fake, real = self._signal(batch.fake.detach()), self._signal(batch.real)
                for judge in self._judges():
                    loss = judge.discriminator_loss(fake, real)
                    (loss * self.scale).backward()
                    self._log("adv/disc_loss", loss)
        self.world.sum_in_place([*optimizer.gradients(), self.logs["adv/disc_loss"]])
        norm = self.logs["other/grad_norm_d"] = optimizer.unscale_and_clip(
            self.state.loss_scale.value
        )
        keep_if = optimizer.snapshot()
        optimizer.step(norm.isfinite())
        return keep_if

    def _backward(self, batch: _Forward) -> Tensor | None:
        """Accumulate the generator's gradients; return the codebooks' statistics."""
        # Each loss is taken back to the waveform at once, so one loss's graph lives at a time.
        waveform = batch.fake.detach().requires_grad_()
        real = self._signal(batch.real)
        for name, loss in self.state.reconstruction_losses.items():
            self._backward_to_waveform([name], partial(loss, self._signal(waveform), real))
        if self.state.discriminator:
            with weights_computed_once(self.state.discriminator, trainable=False):
                for judge in self._judges():
                    losses = partial(judge.generator_loss, self._signal(waveform), real)
                    self._backward_to_waveform(list(ADVERSARIAL_LOSSES), losses)

        total = batch.extra_loss * self.scale
        if waveform.grad is not None:
            total = total + (batch.fake * waveform.grad).sum()
        if total.requires_grad:
            total.backward()
        return batch.statistics

    def _backward_to_waveform(self, names: list[str], compute: Callable[[], Any]) -> None:
        is_used = any(self.weights[name] for name in names)
        if is_used or self.log_all:
            with torch.set_grad_enabled(is_used):
                losses = compute() if len(names) > 1 else [compute()]
                total = self._weighted(dict(zip(names, losses, strict=True)))
            if is_used:
                (total * self.scale).backward()

    def _weighted(self, losses: dict[str, Tensor]) -> Tensor:
        total = torch.zeros_like(self.scale)
        for name, loss in losses.items():
            self._log(name, loss)
            if self.weights[name]:
                total = total + self.weights[name] * loss
        self._log("loss", total)
        return total

    def _log(self, name: str, value: Tensor) -> None:
        self.logs[name] = self.logs.get(name, 0) + value.detach() * self.share

    def _summed_logs(self) -> list[Tensor]:
        already_summed = ("adv/disc_loss", "other/grad_norm_d")
        return [self.logs[name] for name in sorted(self.logs) if name not in already_summed]

    def _judges(self) -> list[GANLoss]:
        """DAC's GAN loss is a sum over its discriminators, so each can be taken alone."""
        whole = self.state.discriminator
        assert whole

        def features(part: nn.Module, audio: Tensor) -> list[list[Tensor]]:
            return [[f.float() for f in self._in_precision(part, whole.preprocess(audio))]]

        return [GANLoss(partial(features, part)) for part in whole.discriminators]

    def _in_precision(self, network: Callable, x: Tensor) -> Tensor:
        if self.settings.number_format == "fp32":
            return network(x)
        with torch.autocast(x.device.type, _HALF_TYPES[self.settings.number_format]):
            return network(x)

    def _signal(self, audio: Tensor) -> LossSignal:
        return LossSignal(audio, self.state.generator.sample_rate)
