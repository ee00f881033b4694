"""Getting Algorithm 1's gradients from fewer decoder passes, and in less memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Decoder = Callable[[Tensor], Tensor]
Scale = float | Tensor


class EarlyBackward:
    """Takes a loss of `latent` back through the decoder at once, which frees that pass's graph.

    `scale` is the factor that the final backward pass will have. Without one, nothing is done.
    """

    def __init__(self, source: Tensor, scale: Scale | None):
        self._source, self._scale = source, scale
        self.latent = source
        if scale is not None:
            self.latent = source.detach().requires_grad_(source.requires_grad)

    def finish(self, loss: Tensor) -> Tensor:
        """The same loss, now attached to the source alone, by the gradient that was found."""
        if self._scale is None or not loss.requires_grad:
            return loss
        (loss * self._scale).backward()
        if self.latent.grad is None:  # the encoder and quantizer are frozen
            return loss.detach()
        linear = (self._source * (self.latent.grad / self._scale)).sum()
        return loss.detach() + (linear - linear.detach())


def decode_for_two_losses(decoder: Decoder, earlier: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """Return G(earlier + own) and G(sg[earlier] + own), from one forward pass.

    The two have the same value. Going back, the decoder runs once on the sum of their
    gradients, and once more, for its input only, on the second's: that part is then taken
    out of what reaches `earlier`.
    """
    if not (torch.is_grad_enabled() and earlier.requires_grad):
        audio = decoder(earlier + own)
        return audio, audio
    withheld: list[Tensor | None] = []

    def without_second(gradient: Tensor) -> Tensor:
        part = withheld.pop()
        return torch.zeros_like(gradient) if part is None else gradient - part

    earlier = earlier.view_as(earlier)
    earlier.register_hook(without_second)
    latent = earlier + own
    return _Fork.apply(decoder(latent), latent, withheld)


class _Fork(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, audio: Tensor, latent: Tensor, withheld: list) -> tuple[Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(audio, latent)
        ctx.withheld = withheld
        return audio.clone(), audio.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor, None, None]:
        first, second = gradients
        audio, latent = ctx.saved_tensors
        if first is None:
            ctx.withheld[:] = [None]  # all of it
            return second, None, None
        if second is None:
            ctx.withheld[:] = [torch.zeros_like(latent)]
            return first, None, None
        ctx.withheld[:] = torch.autograd.grad(audio, latent, second, retain_graph=True)
        return first + second, None, None
