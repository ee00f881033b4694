"""Apply DAC's GAN loss to a run's discriminators: DAC's own, and registered ones."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import dac
import torch
from dac.nn.loss import GANLoss
from torch import Tensor, nn

from harp_dac.config import sections
from harp_dac.config.resolve import Config
from harp_dac.kernels.precision import in_precision
from harp_dac.kernels.spectrograms import LossSignal
from harp_dac.kernels.training.fastpath import faster_layers, weights_computed_once
from harp_dac.method.batch import Batch
from harp_dac.plugins.registry import register_discriminator, register_loss
from harp_dac.protocols import Loss
from harp_dac.support.errors import UserError

_Heads = list[list[Tensor]]  # Each head of a discriminator has feature maps, with the logits last.


def discriminator_kwargs(config: Config) -> dict[str, Any]:
    """Return the arguments of `dac.model.Discriminator` that `config` gives."""
    kwargs = config.arguments(sections.Discriminator)
    return kwargs | {"sample_rate": kwargs["sample_rate"] or config.values["DAC.sample_rate"]}


@register_discriminator("dac")
def _dacs_discriminator(config: Config) -> nn.Module:
    return dac.model.Discriminator(**discriminator_kwargs(config))


class _InOnePass(GANLoss):
    """DAC's discriminator loss, computed with real and decoded audio in one batch.

    The discriminator must treat each example independently. Its feature maps are dropped, so this
    cannot give the generator's feature-matching loss.
    """

    def forward(self, fake: LossSignal, real: LossSignal) -> tuple[_Heads, _Heads]:
        heads = self.discriminator(torch.cat([fake.audio_data, real.audio_data]))
        halves = [head[-1].chunk(2) for head in heads]
        return [[fake] for fake, _ in halves], [[real] for _, real in halves]


class Discriminators:
    """A run's discriminators and their GAN losses. `bool()` tells whether there are any.

    DAC's GAN loss is a sum over sub-discriminators. The methods yield one term at a time, so that
    the caller can backpropagate it and free its graph before the next is computed.

    Each module is a `harp_dac.protocols.Discriminator`, and `by_name` holds them by their
    registered names. They run in the precision `number_format`: "fp32", "bf16" or "fp16".
    """

    def __init__(self, discriminators: Mapping[str, nn.Module], number_format: str):
        self.by_name = dict(discriminators)
        self._number_format = number_format
        self._modules = nn.ModuleList(discriminators.values())

    def __bool__(self) -> bool:
        return bool(self.by_name)

    def parameters(self) -> list[nn.Parameter]:
        return list(self._modules.parameters())

    def discriminator_losses(self, batches: Iterable[Batch]) -> Iterator[Tensor]:
        """Yield the terms of the discriminators' loss on `batches`.

        Backpropagate each scalar before you ask for the next.
        """
        with self._gan_losses(trainable=True) as gan_losses:
            for batch in batches:
                for gan_loss in gan_losses:
                    yield gan_loss.discriminator_loss(*_signals(batch.fake.detach(), batch))

    def generator_losses(self, batch: Batch) -> Iterator[dict[str, Tensor | None]]:
        """Yield each sub-discriminator's adversarial and feature-matching loss on `batch`."""
        with self._gan_losses(trainable=False) as gan_losses:
            for gan_loss in gan_losses:
                losses = gan_loss.generator_loss(*_signals(batch.fake, batch))
                # DAC gives the number 0 for a discriminator without feature maps.
                tensors = (loss if isinstance(loss, Tensor) else None for loss in losses)
                yield dict(zip(sections.ADVERSARIAL_LOSSES, tensors, strict=True))

    @contextmanager
    def _gan_losses(self, trainable: bool) -> Iterator[list[GANLoss]]:
        """Yield a list with a `GANLoss` for each of DAC's sub-discriminators and each user's one.

        With `trainable`, they serve the discriminators' update, and otherwise the generator's.
        """
        gan_losses = []
        with ExitStack() as stack:
            stack.enter_context(weights_computed_once(self._modules, trainable))
            for name, module in self.by_name.items():
                if type(module) is dac.model.Discriminator:
                    stack.enter_context(faster_layers(module))
                    loss_class = _InOnePass if trainable else GANLoss
                    stock: dac.model.Discriminator = module
                    for network in stock.discriminators:
                        features = partial(self._features, name, network, stock.preprocess)
                        gan_losses.append(loss_class(features))
                else:
                    features = partial(self._features, name, module, Tensor.contiguous)
                    gan_losses.append(GANLoss(features))
            yield gan_losses

    def _features(
        self, name: str, network: nn.Module, prepare: Callable[[Tensor], Tensor], audio: Tensor
    ) -> _Heads:
        """Run `network` on `prepare(audio)`, and return each head's feature maps in float32.

        Raises:
            UserError: If the discriminator `name` returns anything but feature maps.
        """
        result = in_precision(self._number_format, network, prepare(audio))
        if isinstance(result, Tensor):
            result = [result]
        if result and isinstance(result, list | tuple):
            heads = [result] if isinstance(result[0], Tensor) else result
            if all(_are_feature_maps(head) for head in heads):
                return [[feature.float() for feature in head] for head in heads]
        raise UserError(f"discriminator {name}: return a list of feature maps, the logits last")


@register_loss(*sections.ADVERSARIAL_LOSSES)
def _adversarial(discriminators: Discriminators) -> Loss | None:
    return discriminators.generator_losses if discriminators else None


def _are_feature_maps(head: Sequence[object]) -> bool:
    return bool(head) and all(isinstance(feature, Tensor) for feature in head)


def _signals(fake: Tensor, batch: Batch) -> tuple[LossSignal, LossSignal]:
    return LossSignal(fake, batch.sample_rate), LossSignal(batch.real, batch.sample_rate)
