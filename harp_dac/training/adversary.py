"""The discriminators, DAC's and registered ones, under DAC's GAN loss."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import dac
import torch
from dac.nn.loss import GANLoss
from torch import Tensor, nn

from harp_dac.config import sections
from harp_dac.config.resolve import Config
from harp_dac.kernels.fastpath import faster_layers, weights_computed_once
from harp_dac.kernels.precision import in_precision
from harp_dac.plugins.batch import Batch
from harp_dac.plugins.registry import register_discriminator, register_loss
from harp_dac.support.compat import LossSignal
from harp_dac.support.errors import UserError


def discriminator_kwargs(config: Config) -> dict[str, Any]:
    kwargs = config.arguments(sections.Discriminator)
    return kwargs | {"sample_rate": kwargs["sample_rate"] or config.values["DAC.sample_rate"]}


@register_discriminator("dac")
def _dacs_discriminator(config: Config) -> nn.Module:
    return dac.model.Discriminator(**discriminator_kwargs(config))


class _InOnePass(GANLoss):
    """For a discriminator that judges each example alone, when both sides need gradients."""

    def forward(self, fake: Any, real: Any) -> tuple[list, list]:
        heads = self.discriminator(torch.cat([fake.audio_data, real.audio_data]))
        halves = [head[-1].chunk(2) for head in heads]
        return [[fake] for fake, _ in halves], [[real] for _, real in halves]


class Judges:
    """DAC's GAN loss is a sum over discriminators, so each can be taken, and freed, alone."""

    def __init__(self, discriminators: Mapping[str, Any], number_format: str):
        self.discriminators, self._number_format = dict(discriminators), number_format
        self._modules = nn.ModuleList(discriminators.values())

    def __bool__(self) -> bool:
        return bool(self.discriminators)

    def parameters(self) -> list[nn.Parameter]:
        return list(self._modules.parameters())

    def discriminator_losses(self, batches: Iterable[Batch]) -> Iterator[Tensor]:
        """Take each loss back before asking for the next."""
        with self._running(trainable=True) as judges:
            for batch in batches:
                for judge in judges:
                    yield judge.discriminator_loss(*_signals(batch.fake.detach(), batch))

    def generator_losses(self, batch: Batch) -> Iterator[dict[str, Tensor | None]]:
        with self._running(trainable=False) as judges:
            for judge in judges:
                losses = judge.generator_loss(*_signals(batch.fake, batch))
                # DAC gives the number 0 for a discriminator without feature maps.
                tensors = (loss if isinstance(loss, Tensor) else None for loss in losses)
                yield dict(zip(sections.ADVERSARIAL_LOSSES, tensors, strict=True))

    @contextmanager
    def _running(self, trainable: bool) -> Iterator[list[GANLoss]]:
        judges = []
        with ExitStack() as stack:
            stack.enter_context(weights_computed_once(self._modules, trainable))
            for name, whole in self.discriminators.items():
                kind = GANLoss
                if type(whole) is dac.model.Discriminator:
                    kind = _InOnePass if trainable else GANLoss
                    stack.enter_context(faster_layers(whole))
                    parts = [(part, whole.preprocess) for part in whole.discriminators]
                else:
                    parts = [(whole, Tensor.contiguous)]
                judges += [kind(partial(self._features, name, *part)) for part in parts]
            yield judges

    def _features(self, name: str, part: Any, prepare: Any, audio: Tensor) -> list[list[Tensor]]:
        found = in_precision(self._number_format, part, prepare(audio))
        found = [found] if isinstance(found, Tensor) else found
        if found and isinstance(found, list | tuple):
            by_head = [found] if isinstance(found[0], Tensor) else found
            if all(head and all(isinstance(f, Tensor) for f in head) for head in by_head):
                return [[feature.float() for feature in head] for head in by_head]
        raise UserError(f"discriminator {name}: return a list of feature maps, the logits last")


@register_loss(*sections.ADVERSARIAL_LOSSES)
def _adversarial(judges: Judges) -> Any:
    return judges.generator_losses if judges else None


def _signals(fake: Tensor, batch: Batch) -> tuple[LossSignal, LossSignal]:
    return LossSignal(fake, batch.sample_rate), LossSignal(batch.real, batch.sample_rate)
