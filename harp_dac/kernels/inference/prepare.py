"""Prepare a model for inference once, so that no call has to change it."""

import copy
from collections.abc import Iterator, Sequence
from typing import TypeVar

import torch
from dac.model.dac import Decoder, DecoderBlock, Encoder, EncoderBlock, ResidualUnit
from dac.nn.layers import Snake1d
from torch import Tensor, nn
from torch.nn.utils.weight_norm import WeightNorm

from harp_dac.kernels.inference.layers import (
    Activation,
    Chain,
    Convolution,
    FusedSnake,
    Layer,
    Residual,
    Snake,
    State,
)
from harp_dac.kernels.snake.choice import can_fuse
from harp_dac.kernels.stock import (
    AnyConv1d,
    channels_innermost,
    geometry_of,
    is_altered,
    is_plain_conv1d,
    weight_of,
)
from harp_dac.kernels.training.fastpath import has_only_known_layers, install_faster_layers

Module = TypeVar("Module", bound=nn.Module)

_CONTAINERS = (Encoder, EncoderBlock, Decoder, DecoderBlock, nn.Sequential)
_ACTIVATIONS = (nn.Tanh, nn.Hardtanh, nn.Identity)


class UnknownLayer(Exception):
    """A network has a layer or hook that stock DAC's networks lack. The message names it."""


def stock_layers(network: nn.Module) -> Iterator[nn.Module]:
    """Yield the convolutions, activations and residual units of `network`, in the order they run.

    Raises:
        UnknownLayer: if those would not describe all that the network does.
    """
    kind = type(network)
    if is_altered(network):
        raise UnknownLayer(f"a {kind.__name__} with hooks or a replaced forward")
    if kind in _CONTAINERS:
        for child in network if isinstance(network, nn.Sequential) else network.children():
            yield from stock_layers(child)
    elif kind in (ResidualUnit, Snake1d, *_ACTIVATIONS) or _is_like_dacs_convolutions(network):
        yield network
    else:
        raise UnknownLayer(f"a {kind.__name__} unlike DAC's layers")


def _is_like_dacs_convolutions(layer: nn.Module) -> bool:
    if not is_plain_conv1d(layer):
        return False
    geometry = geometry_of(layer)
    (size,) = layer.kernel_size
    if geometry.stride > 1:
        fits = size == 2 * geometry.stride and geometry.dilation == 1
        fits = fits and geometry.padding <= geometry.stride
    else:
        fits = geometry.padding <= (size - 1) * geometry.dilation
    return fits and layer.groups == 1


def streamable(network: nn.Module) -> Chain:
    """Convert DAC's encoder or decoder into a `Chain`, which can take a signal in pieces.

    Raises:
        UnknownLayer: if the network holds anything but DAC's kinds of layer.
    """
    layers = [_converted(module) for module in stock_layers(network) if not _adds_nothing(module)]
    _move_biases_into_snakes(layers)
    return Chain(layers)


def _adds_nothing(module: nn.Module) -> bool:
    """Return whether `module` is a residual unit whose last layer is all zeros."""
    last = module.block[-1] if isinstance(module, ResidualUnit) else None
    if last is None or not is_plain_conv1d(last) or any(map(is_altered, module.modules())):
        return False
    bias = last.get_parameter("bias")
    return not (bias.is_meta or bias.any() or weight_of(last).any())


def _converted(module: nn.Module) -> Layer:
    if isinstance(module, ResidualUnit):
        unit = Residual(streamable(module.block).layers)
        is_ended_by_a_convolution = isinstance(unit.layers[-1], Convolution)
        if unit.output_length(1000) != 1000 or not is_ended_by_a_convolution:
            raise UnknownLayer("a ResidualUnit that does not keep its input's length")
        return unit
    if isinstance(module, Snake1d):
        alpha = module.alpha.detach().flatten()
        return FusedSnake(alpha) if not alpha.is_cpu and can_fuse(alpha) else Snake(alpha)
    if isinstance(module, AnyConv1d):
        bias = module.get_parameter("bias").detach()
        return Convolution(weight_of(module), bias, geometry_of(module))
    return Activation(module)


def _move_biases_into_snakes(layers: Sequence[Layer]) -> None:
    """Let fused Snakes add the convolutions' biases, which saves a GPU a pass over the signal."""
    for index, layer in enumerate(layers):
        last = layer.layers[-1] if isinstance(layer, Residual) else layer
        readers = _snakes_reading(layers[index + 1 :])
        if isinstance(last, Convolution) and readers:
            bias = last.remove_bias()
            for snake in readers:
                snake.add_bias(bias)


def _snakes_reading(layers: Sequence[Layer]) -> list[FusedSnake]:
    """Return the fused Snakes that read the input of `layers`, or [] if any other layer reads it.

    A residual connection carries the input on, so the layer after it counts as a reader too.
    """
    snakes = []
    for layer in layers:
        first = layer.layers[0] if isinstance(layer, Residual) else layer
        if not isinstance(first, FusedSnake):
            break
        snakes.append(first)
        if not isinstance(layer, Residual):
            return snakes
    return []


def run_whole(network: Chain, batch: Tensor, lengths: list[int]) -> list[Tensor]:
    """Run a `streamable` network on a batch of whole signals, which may differ in length.

    `batch` is [signals, channels, steps], where shorter signals are padded at the end with zeros,
    and `lengths` holds each signal's number of steps without the padding.

    Returns:
        Each signal's output [channels, steps], as if that signal had been given alone.
    """
    state = State(is_ending=True)
    if min(lengths) < batch.shape[2]:
        network.expect(lengths, state)
    outputs = torch.cat(list(network.run([batch.transpose(1, 2).contiguous()], state)), 1)
    return [y[: network.output_length(n)].T for y, n in zip(outputs, lengths, strict=True)]


def copy_of(module: Module, share_parameters: bool = False) -> Module:
    """Return a deep copy of `module`, which shares its tensors if `share_parameters` is set.

    `copy.deepcopy` alone refuses the weights that weight norm has computed.
    """
    known: dict[int, object] = {}
    for part in module.modules():
        for value in vars(part).values():
            if isinstance(value, Tensor) and not value.is_leaf:
                known[id(value)] = value.detach()
    if share_parameters:
        known |= {id(tensor): tensor for tensor in (*module.parameters(), *module.buffers())}
    return copy.deepcopy(module, known)


def frozen(module: Module) -> Module:
    """Return a copy of `module` in eval mode, with each weight-normalised weight computed once.

    The copy shares the parameters, and calling it changes nothing in it or in `module`. It also
    gets the methods of `fastpath.faster_layers`, unless it holds a module of a user's own class.
    """
    twin = copy_of(module, share_parameters=True)
    for part in twin.modules():
        for handle, hook in list(part._forward_pre_hooks.items()):
            if isinstance(hook, WeightNorm):
                del part._forward_pre_hooks[handle]
                weight = hook.compute_weight(part).detach()
                if isinstance(part, AnyConv1d):
                    weight = channels_innermost(weight)
                setattr(part, hook.name, weight)
    if has_only_known_layers(twin):
        is_on_a_gpu = any(not parameter.is_cpu for parameter in twin.parameters())
        install_faster_layers(twin, compile=is_on_a_gpu)
    return twin.eval()
