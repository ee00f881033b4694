"""Running DAC's modules with less work and memory, for the span of a context.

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

from harp_dac.method.snake import lean_snake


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
def faster_layers(model: nn.Module, compile: bool = False) -> Iterator[None]:
    """Lean Snakes, and convolutions with the channels innermost in memory.

    That is the layout in which cuDNN's tensor-core kernels and oneDNN work; given any
    other, they convert on the way in and out of every layer.
    """
    replacements: dict[type, Callable] = {
        Snake1d: lambda layer, x: lean_snake(x, layer.alpha, compile),
        nn.Conv1d: _conv1d,
        nn.ConvTranspose1d: _conv1d,
        nn.Conv2d: _conv2d,
    }
    layers = [layer for layer in model.modules() if type(layer) in replacements]
    for layer in layers:
        layer.forward = functools.partial(replacements[type(layer)], layer)
    try:
        yield
    finally:
        for layer in layers:
            del layer.forward


def _conv1d(layer: Any, x: Tensor) -> Tensor:
    convolve = nn.functional.conv_transpose2d if layer.transposed else nn.functional.conv2d
    return convolve(
        x.unsqueeze(2).contiguous(memory_format=torch.channels_last),
        layer.weight.unsqueeze(2),
        layer.bias,
        stride=(1, *layer.stride),
        padding=(0, *layer.padding),
        dilation=(1, *layer.dilation),
        groups=layer.groups,
    ).squeeze(2)


def _conv2d(layer: Any, x: Tensor) -> Tensor:
    # In the widest layers the weights outweigh the activations, and converting them costs more.
    layout = torch.channels_last if layer.out_channels <= 512 else torch.contiguous_format
    return layer._conv_forward(x.contiguous(memory_format=layout), layer.weight, layer.bias)
