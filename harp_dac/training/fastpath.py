"""Running DAC's modules with less work and memory, for the span of one step.

The modules are stock before and after, so what is saved is a stock DAC.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from dac.nn.layers import Snake1d
from torch import Tensor, nn
from torch.nn.utils.weight_norm import WeightNorm


@contextmanager
def weights_computed_once(model: nn.Module, trainable: bool = True) -> Iterator[None]:
    """Normalise each weight once, however many passes use it.

    Passes accumulate gradients on the normalised weights, which reach the real parameters
    on leaving. With `trainable` off, no pass computes a parameter's gradient.
    """
    hooks = [
        (module, handle, hook)
        for module in model.modules()
        for handle, hook in module._forward_pre_hooks.items()
        if isinstance(hook, WeightNorm)
    ]
    frozen = [] if trainable else [p for p in model.parameters() if p.requires_grad]
    for parameter in frozen:
        parameter.requires_grad_(False)
    computed = []
    for module, handle, hook in hooks:
        del module._forward_pre_hooks[handle]
        computed.append(hook.compute_weight(module))
        module.weight = computed[-1].detach().requires_grad_(computed[-1].requires_grad)
    try:
        yield
        for module, _, _ in reversed(hooks):
            weight, gradient = computed.pop(), module.weight.grad
            if gradient is not None:
                weight.backward(gradient)  # type: ignore[arg-type]
            module.weight = None  # type: ignore[assignment]  # the hook sets it on the next call
    finally:
        for module, handle, hook in hooks:
            module._forward_pre_hooks[handle] = hook
        for parameter in frozen:
            parameter.requires_grad_(True)


@contextmanager
def lean_snakes(model: nn.Module, compile: bool = False) -> Iterator[None]:
    """Snake activations that save only their input for the backward pass."""
    snakes = [module for module in model.modules() if isinstance(module, Snake1d)]
    kernels = _compiled_kernels() if compile else (_snake, _snake_gradients)
    for snake in snakes:
        snake.forward = functools.partial(_Snake.apply, kernels, snake.alpha)
    try:
        yield
    finally:
        for snake in snakes:
            del snake.forward


def _snake(x: Tensor, alpha: Tensor) -> Tensor:
    """x + sin(alpha x)^2 / alpha"""
    sine = (x * alpha).sin_()
    return sine.square_().mul_((alpha + 1e-9).reciprocal()).add_(x)


def _snake_gradients(x: Tensor, alpha: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    inverse = (alpha + 1e-9).reciprocal()
    work = (x * alpha).sin_().square_().mul_(gradient)
    of_alpha = work.sum((0, 2), keepdim=True) * -inverse.square()
    slope = torch.mul(x, 2 * alpha).sin_().mul_(gradient)
    of_alpha += (slope * x).sum((0, 2), keepdim=True) * inverse
    return slope.mul_(alpha * inverse).add_(gradient), of_alpha


@functools.cache
def _compiled_kernels() -> tuple[Callable, Callable]:
    return torch.compile(_snake, dynamic=True), torch.compile(_snake_gradients, dynamic=True)


class _Snake(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernels: tuple[Callable, Callable], alpha: Tensor, x: Tensor) -> Tensor:
        ctx.save_for_backward(x, alpha)
        ctx.gradients = kernels[1]
        return kernels[0](x.detach(), alpha.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[None, Tensor, Tensor]:
        x, alpha = ctx.saved_tensors
        of_x, of_alpha = ctx.gradients(x.detach(), alpha.detach(), gradients[0])
        return None, of_alpha, of_x
