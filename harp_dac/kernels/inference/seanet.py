"""Convert the networks of `transformers`' Mimi and EnCodec into inference layers.

Both are SEANets, whose convolutions run as DAC's do. They add other paddings, and a layer with a
long memory: attention in Mimi, and an LSTM in EnCodec.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from harp_dac.kernels.inference.layers import Chain, Convolution, Layer, Residual, State
from harp_dac.kernels.inference.prepare import UnknownLayer, frozen
from harp_dac.kernels.inference.products import Product
from harp_dac.kernels.stock import Geometry, is_altered

_ATTENDED_AT_ONCE = 512  # steps. Each is scored against all of them, so more would waste work.


class Padding(Layer):
    """Pads a signal by `front` and `back` steps, and further until `stride` divides its length.

    `mode` is one of `torch.nn.functional.pad`'s.
    """

    def __init__(self, front: int, back: int, stride: int, mode: str):
        self._front = front
        self._back = back
        self._stride = stride
        self._mode = mode
        self._steps_to_start = front + 1 if mode == "reflect" else 1
        self._steps_to_end = front + back + stride

    def output_length(self, length: int) -> int:
        return self._front + length + self._back + -length % self._stride

    def final_outputs(self, received: int) -> int:
        return self._front + received if received >= self._steps_to_start else 0

    def expect(self, lengths: Sequence[int], state: State) -> None:
        state.histories[self].lengths = lengths

    def run(self, blocks: Iterable[Tensor], state: State) -> Iterator[Tensor]:
        history = state.histories[self]
        if history.lengths:
            signals = zip(torch.cat(list(blocks), 1), history.lengths, strict=True)
            rows = [self._pad(signal[None, :length], length)[0] for signal, length in signals]
            yield nn.utils.rnn.pad_sequence(rows, batch_first=True)
            return
        for x in blocks:
            has_started = history.received >= self._steps_to_start
            history.received += x.shape[1]
            earlier = list(history.waiting)
            last = torch.cat([*earlier, x[:, -self._steps_to_end :]], 1)
            history.waiting.clear()
            history.waiting.append(last[:, -self._steps_to_end :])
            if has_started:
                yield x
            elif history.received >= self._steps_to_start:
                first = torch.cat([*earlier, x[:, : self._steps_to_end]], 1)
                yield self._pad(first, first.shape[1])[:, : self._front + first.shape[1]]
                if x.shape[1] > self._steps_to_end:
                    yield x[:, self._steps_to_end :]
        if state.is_ending and history.received:
            missing = self.output_length(history.received) - self.final_outputs(history.received)
            if missing:
                yield self._pad(history.waiting[0], history.received)[:, -missing:]

    def _pad(self, x: Tensor, length: int) -> Tensor:
        """Pad `x`, which is the whole of a signal of `length` steps, or one of its ends."""
        back = self._back + -length % self._stride
        # A signal that is too short to be reflected is first lengthened by zeros.
        zeros = max(max(self._front, back) + 1 - x.shape[1], 0) if self._mode == "reflect" else 0
        padded = nn.functional.pad(x.mT, (0, zeros))
        padded = nn.functional.pad(padded, (self._front, back), self._mode)
        return padded[..., : padded.shape[2] - zeros].mT.contiguous()


class Elu(Layer):
    """The ELU activation, several times as fast as torch's, which spends its time in `expm1`."""

    def run(self, blocks: Iterable[Tensor], state: State) -> Iterator[Tensor]:
        for x in blocks:
            y = x.clamp(max=0).mul_(math.log2(math.e)).exp2_().sub_(1)
            yield torch.maximum(x, y, out=y)


class Attention(Layer):
    """Mimi's `transformer`. A signal's state is the library's cache of one window's keys."""

    def __init__(self, transformer: nn.Module):
        self._transformer = frozen(transformer)
        for layer in self._transformer.modules():
            if type(layer) is nn.Linear:
                layer.forward = Product(layer.weight, layer.bias)  # type: ignore[assignment]

    def run(self, blocks: Iterable[Tensor], state: State) -> Iterator[Tensor]:
        history = state.histories[self]
        if gathered := list(blocks):  # The weights are then read once for all of them.
            x = torch.cat(gathered, 1)
            for piece in x.tensor_split(math.ceil(x.shape[1] / _ATTENDED_AT_ONCE), 1):
                result = self._transformer(piece, cache=history.memory, use_cache=True)
                history.memory = result.cache
                yield result.last_hidden_state


class Recurrence(Layer):
    """An `lstm` whose input has time as its first axis."""

    def __init__(self, lstm: nn.Module):
        self._lstm = frozen(lstm)

    def run(self, blocks: Iterable[Tensor], state: State) -> Iterator[Tensor]:
        history = state.histories[self]
        for x in blocks:
            y, history.memory = self._lstm(x.transpose(0, 1), history.memory)
            yield y.transpose(0, 1).contiguous()


def streamable_seanet(network: nn.Module) -> Chain:
    """Convert an encoder or decoder of Mimi or EnCodec into a `Chain`.

    Raises:
        UnknownLayer: if it has a hook, or a layer that the library would not have built.
    """
    if altered := next(filter(is_altered, network.modules()), None):
        raise UnknownLayer(f"a {type(altered).__name__} with hooks or a replaced forward")
    return Chain(_convert(network))


def _convert(module: Any) -> list[Layer]:
    kind = type(module)
    if kind is nn.ELU and module.alpha == 1:
        return [Elu()]
    if kind is nn.Identity:
        return []
    is_stock = kind.__module__.startswith("transformers.")
    match kind.__name__.removeprefix("Mimi").removeprefix("Encodec") if is_stock else None:
        case "EncoderModel" | "DecoderModel":
            return _convert_all(module.children())
        case "Encoder" | "Decoder":
            return _convert_all(module.layers)
        case "ResnetBlock":
            return [Residual(_convert_all(module.block), Chain(_convert(module.shortcut)))]
        case "TransformerModel":
            return [Attention(module)]
        case "LSTM":
            return [Residual([Recurrence(module.lstm)])]
        case "Conv1d":
            return _convolution(module)
        case "ConvTranspose1d":
            return [_transposed_convolution(module)]
    raise UnknownLayer(f"a {kind.__name__} unlike the library's layers")


def _convert_all(modules: Iterable[nn.Module]) -> list[Layer]:
    return [layer for module in modules for layer in _convert(module)]


def _convolution(module: Any) -> list[Layer]:
    (stride,), (dilation,) = module.conv.stride, module.conv.dilation
    layer = Convolution(*_parameters(module.conv), Geometry(stride, 0, dilation, False))
    total = int(module.padding_total)
    back = 0 if module.causal else total // 2
    return [Padding(total - back, back, stride, module.pad_mode), layer] if total else [layer]


def _transposed_convolution(module: Any) -> Layer:
    (stride,), (size,) = module.conv.stride, module.conv.kernel_size
    total = size - stride
    back = math.ceil(total * module.trim_right_ratio) if module.causal else total // 2
    front = total - back
    return Convolution(*_parameters(module.conv), Geometry(stride, front, 1, True), back - front)


def _parameters(conv: Any) -> tuple[Tensor, Tensor]:
    """Return the weight and bias of an equal convolution that has one group and a bias."""
    if not isinstance(conv, nn.Conv1d | nn.ConvTranspose1d):
        raise UnknownLayer(f"a {type(conv).__name__} in place of a convolution")
    weight = conv.weight.detach()
    if conv.groups > 1:
        taps = [torch.block_diag(*tap.chunk(conv.groups)) for tap in weight.unbind(2)]
        weight = torch.stack(taps, 2)
    return weight, weight.new_zeros(conv.out_channels) if conv.bias is None else conv.bias.detach()
