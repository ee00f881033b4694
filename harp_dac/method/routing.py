"""Compute Algorithm 1's gradients from fewer decoder passes, and in less memory."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeAlias

import torch
from torch import Tensor

Decoder = Callable[[Tensor], Tensor]
"""A function from latents [B, D, frames] to audio [B, 1, samples]."""


class HeldGradients:
    """The gradients of early backward passes, for a loss whose weight is not known yet.

    They reach the `weights` only in the caller's own backward pass, times whatever factor the loss
    has there. So the caller may zero the gradients in between, and hooks see a single pass.
    """

    def __init__(self, weights: Iterable[Tensor]):
        self._weights = [weight for weight in weights if weight.requires_grad]
        self._sums: dict[Tensor, Tensor] = {}

    def add(self, loss: Tensor, latent: Tensor) -> Tensor | None:
        """Backpropagate `loss`, hold the weights' gradients, and return that of `latent`."""
        inputs = [*self._weights, latent] if latent.requires_grad else self._weights
        gradients = torch.autograd.grad(loss, inputs, allow_unused=True)
        for weight, gradient in zip(self._weights, gradients, strict=False):
            if gradient is not None:
                self._sums[weight] = self._sums.get(weight, 0) + gradient
        return gradients[-1] if latent.requires_grad else None

    def attached_to(self, loss: Tensor) -> Tensor:
        """Return `loss` with the held gradients added to its own."""
        for weight, gradient in self._sums.items():
            loss = loss + _zero_with_gradient(weight, gradient)
        return loss


Scale: TypeAlias = float | Tensor | HeldGradients
"""A scalar by which a loss will be multiplied before `backward`, or what stands for one unknown."""


class EarlyBackward:
    """A decoder pass that is backpropagated as soon as its loss is known, which frees its graph.

    Decode `latent`, compute a loss of the decode, and pass that to `finish`. The decoder gets its
    gradients at once. The encoder and quantizer get theirs in the caller's final backward pass.

    Args:
        source: The latent to decode [N, D, frames].
        scale: The factor by which the loss will be multiplied in the final backward pass. With
            None nothing happens early, and the pass keeps its graph.

    Attributes:
        latent: The tensor to decode in place of `source`.
    """

    def __init__(self, source: Tensor, scale: Scale | None):
        self._source = source
        self._scale = scale
        self.latent = source
        if scale is not None:
            self.latent = source.detach().requires_grad_(source.requires_grad)

    def finish(self, loss: Tensor) -> Tensor:
        """Backpropagate the scalar `loss` through the decoder, and return a stand-in for it.

        The stand-in has the same value, and the same gradient with respect to `source`, but does
        not depend on the decoder. If `scale` is None, this only returns `loss`.
        """
        if self._scale is None or not loss.requires_grad:
            return loss
        if isinstance(self._scale, HeldGradients):
            gradient = self._scale.add(loss, self.latent)
        else:
            (loss * self._scale).backward()
            gradient = None if self.latent.grad is None else self.latent.grad / self._scale
        if gradient is None:  # The encoder and the quantizer are frozen.
            return loss.detach()
        return loss.detach() + _zero_with_gradient(self._source, gradient)


def _zero_with_gradient(tensor: Tensor, gradient: Tensor) -> Tensor:
    linear = (tensor * gradient).sum()
    return linear - linear.detach()


def decode_for_two_losses(decoder: Decoder, earlier: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """Return G(earlier + own) and G(sg[earlier] + own), from one forward pass.

    The two decodes have the same value. In the backward pass, the decoder runs once on the sum
    of their gradients. It runs once more on the second decode's gradient, for its input only,
    and that result is subtracted from the gradient that reaches `earlier`. A decoder that
    allows only one backward pass is run forward twice instead.

    G is `decoder`. `earlier` is the sum of the earlier groups' latents, and `own` is the last
    active group's latent. Both are [B, D, frames].
    """
    if not (torch.is_grad_enabled() and earlier.requires_grad):
        audio = decoder(earlier + own)
        return audio, audio
    # `_Fork` leaves here the gradient to withhold from `earlier`. None stands for all of it.
    withheld: list[Tensor | None] = []

    def without_second(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:  # `DistributedDataParallel` passes None to the outputs of no loss.
            return None
        part = withheld.pop()
        return torch.zeros_like(gradient) if part is None else gradient - part

    earlier = earlier.view_as(earlier)
    latent = earlier + own
    audio = decoder(latent)
    if not _can_run_backward_twice(audio, latent):
        return audio, decoder(earlier.detach() + own)
    earlier.register_hook(without_second)
    return _Fork.apply(audio, latent, withheld)


def _can_run_backward_twice(output: Tensor, source: Tensor) -> bool:
    """Return whether no compiled part, and no reentrant checkpoint, lies between the tensors."""
    seen = {source.grad_fn}
    pending = [output.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            if node.name() in ("CompiledFunctionBackward", "CheckpointFunctionBackward"):
                return False
            seen.add(node)
            pending += [following for following, _ in node.next_functions]
    return True


class _ForkContext(Protocol):
    """What `_Fork` uses of autograd's context."""

    saved_tensors: tuple[Tensor, ...]
    withheld: list[Tensor | None]

    def set_materialize_grads(self, value: bool) -> None: ...

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _Fork(torch.autograd.Function):
    """An autograd function that returns two copies of a decode, one for each of two losses.

    Its backward pass puts in `withheld` the gradient that the second copy alone gives the latent.
    """

    @staticmethod
    def forward(
        ctx: _ForkContext, audio: Tensor, latent: Tensor, withheld: list[Tensor | None]
    ) -> tuple[Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(audio, latent)
        ctx.withheld = withheld
        return audio.clone(), audio.clone()

    @staticmethod
    def backward(ctx: _ForkContext, *gradients: Tensor | None) -> tuple[Tensor | None, None, None]:
        first, second = gradients
        audio, latent = ctx.saved_tensors
        if first is None:
            ctx.withheld[:] = [None]
            return second, None, None
        if second is None:
            ctx.withheld[:] = [torch.zeros_like(latent)]
            return first, None, None
        ctx.withheld[:] = torch.autograd.grad(audio, latent, second, retain_graph=True)
        return first + second, None, None
