"""Cut a narrower decoder from a DAC's most useful channels."""

from collections.abc import Sequence
from typing import NamedTuple

import dac
import torch
from dac.nn.layers import Snake1d
from torch import Tensor, nn

from harp_dac.kernels.stock import AnyConv1d, weight_of
from harp_dac.reshaping.models import like, replace_weight

_RIDGE = 1e-3  # as a share of each channel's energy


class _Signals(NamedTuple):
    """What the old and the new decoder hold at one place, each as [clips, channels, time]."""

    old: Tensor
    new: Tensor
    kept: Tensor  # the old channel that each new one stands for


def narrowed(old: dac.DAC, width: int, z: Tensor) -> dac.DAC:
    """Return `old` with a decoder of `width` channels, fitted on quantized latents [N, D, frames].

    Each layer keeps the channels that move the audio most. The next layer's weights then take over
    what those channels can predict of the others, by least squares.
    """
    usefulness = _usefulness(old.decoder, z)
    new = like(old, decoder_dim=width)

    def best(snakes: Sequence[nn.Module], count: int) -> Tensor:
        total = torch.stack([usefulness[snake] for snake in snakes]).sum(0)
        return total.topk(count).indices.sort().values

    first, *blocks, last_snake, last, _ = old.decoder.model
    new_first, *new_blocks, new_last_snake, new_last, _ = new.decoder.model
    readers = [block.block[0] for block in blocks] + [last_snake]
    with torch.no_grad():
        x = _Signals(z, z, torch.arange(z.shape[1]))
        x = _convolved(first, new_first, x, best(readers[:1], width))
        for block, new_block, reader in zip(blocks, new_blocks, readers[1:], strict=True):
            snake, strided, *units = block.block
            new_snake, new_strided, *new_units = new_block.block
            count = new_strided.out_channels
            # The residual connections tie all of these Snakes to the same channels.
            trunk = best([reader, *(unit.block[0] for unit in units)], count)
            x = _convolved(strided, new_strided, _activated(snake, new_snake, x), trunk)
            for unit, new_unit in zip(units, new_units, strict=True):
                layers = list(zip(unit.block, new_unit.block, strict=True))
                y = _convolved(*layers[1], _activated(*layers[0], x), best([unit.block[2]], count))
                y = _convolved(*layers[3], _activated(*layers[2], y), trunk)
                x = _Signals(x.old + y.old, x.new + y.new, trunk)
        _convolved(last, new_last, _activated(last_snake, new_last_snake, x), torch.arange(1))
    return new


def _usefulness(decoder: nn.Module, z: Tensor) -> dict[nn.Module, Tensor]:
    """Return, for each Snake, the energy [channels] that each of its outputs gives the audio.

    That is a first-order estimate, from the gradient of a random projection of the audio.
    """
    snakes = [layer for layer in decoder.modules() if isinstance(layer, Snake1d)]
    totals = {snake: torch.zeros(snake.alpha.numel()) for snake in snakes}
    outputs: dict[nn.Module, Tensor] = {}
    hooks = [s.register_forward_hook(lambda s, _, y: outputs.__setitem__(s, y)) for s in snakes]
    with torch.enable_grad():
        for clip in z.split(1):
            audio = decoder(clip.clone().requires_grad_())
            gradients = torch.autograd.grad(audio, list(outputs.values()), torch.randn_like(audio))
            for (snake, output), gradient in zip(outputs.items(), gradients, strict=True):
                totals[snake] += (output.detach() * gradient).square().sum((0, 2))
    for hook in hooks:
        hook.remove()
    return dict(totals)


def _activated(old: nn.Module, new: nn.Module, x: _Signals) -> _Signals:
    new.get_parameter("alpha").copy_(old.get_parameter("alpha")[:, x.kept])
    return _Signals(old(x.old), new(x.new), x.kept)


def _convolved(old: AnyConv1d, new: AnyConv1d, x: _Signals, kept: Tensor) -> _Signals:
    """Set `new` to give the outputs `kept` of `old` as nearly as it can, and apply both to `x`."""
    kernel = weight_of(old).transpose(0, 1) if old.transposed else weight_of(old)
    kernel = kernel[kept]
    if x.new is not x.old:
        kernel = torch.einsum("oik,in->onk", kernel, _predictor(x))
    kernel = kernel.transpose(0, 1) if old.transposed else kernel
    replace_weight(new, kernel, old.get_parameter("bias")[kept], old)
    return _Signals(old(x.old), new(x.new), kept)


def _predictor(x: _Signals) -> Tensor:
    """Return the matrix [old, new] that best predicts the old channels from the new ones.

    Where the data does not decide, each new channel predicts only the one that it stands for.
    """
    cross = torch.zeros(x.old.shape[1], len(x.kept), dtype=torch.float64)
    gram = torch.zeros(len(x.kept), len(x.kept), dtype=torch.float64)
    for old, new in zip(x.old, x.new, strict=True):
        cross += old.double() @ new.double().T
        gram += new.double() @ new.double().T
    ridge = torch.diag(_RIDGE * gram.diagonal() + 1e-30)
    cross[x.kept] += ridge
    return torch.linalg.solve(gram + ridge, cross, left=False).float()
