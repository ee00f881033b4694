"""A codec's layers for inference, each of which turns one stream of blocks into another.

A *block* is a piece of a signal, as [batch, steps, channels], and a *step* is a sample or frame at
that layer's rate. A layer takes blocks from the one before it as it needs them, so a long signal
passes through the whole network in pieces that stay in a CPU's cache.

Layers hold only weights, and never change once the network is built. All that belongs to one signal
is in its `State`, so any number of threads and streams can share a network.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from harp_dac.kernels.inference.products import Product
from harp_dac.kernels.inference.tiles import TiledConvolution, suits_tiles
from harp_dac.kernels.snake.fused import fused_snake
from harp_dac.kernels.stock import Geometry

# A block on a CPU holds this many numbers, unless that leaves too few rows for a matrix product
# to run at full speed. It does not depend on the number of threads, so that no result does.
_BLOCK_NUMBERS = 2**19
_BLOCK_ROWS_A_TAP = 200
_SMALL_WEIGHT = 2**14  # numbers
_LONG_INPUT = 2**10  # rows


@dataclass
class History:
    """The buffered input and the counts of steps that one layer keeps between a signal's blocks."""

    waiting: deque[Tensor] = field(default_factory=deque)  # inputs that are still needed
    received: int = 0  # input steps so far
    computed: int = 0  # output steps so far
    lengths: Sequence[int] = ()  # of each row's input, in a batch of unequal rows
    memory: object = None  # an LSTM's state, or attention's keys and values


@dataclass
class State:
    """All that a network's layers remember about one batch of signals, from block to block."""

    histories: dict["Layer", History] = field(default_factory=lambda: defaultdict(History))
    is_ending: bool = False  # whether the blocks now passing are the last


class Layer:
    """The base class of inference layers, which take a signal in blocks [batch, steps, channels].

    Every subclass implements `run`. The other methods suit a layer that maps each time step alone,
    and a layer that looks at neighbouring steps overrides them too.
    """

    def run(self, blocks: Iterable[Tensor], state: State) -> Iterator[Tensor]:
        """Consume the input `blocks`, and yield every output step that later input cannot change.

        Input that is still needed stays in `state`. If `state.is_ending`, all the rest is yielded.
        """
        raise NotImplementedError

    def output_length(self, length: int) -> int:
        """Return the number of outputs for a whole signal of `length` steps."""
        return length

    def final_outputs(self, received: int) -> int:
        """Return how many steps `run` has yielded after `received` steps of a longer input."""
        return received

    def expect(self, lengths: Sequence[int], state: State) -> None:
        """Record in `state` each signal's length in steps, so that `run` ignores its padding."""


class Activation(Layer):
    """An elementwise module without parameters, such as the decoder's tanh."""

    def __init__(self, module: nn.Module):
        self.module = module

    def run(self, blocks: Iterable[Tensor], state: State) -> Iterator[Tensor]:
        return map(self.module.forward, blocks)


class Snake(Layer):
    """DAC's activation, x + sin(alpha x)^2 / alpha, for `alpha` [channels]."""

    def __init__(self, alpha: Tensor):
        self.alpha = alpha
        self.inverse = (alpha + 1e-9).reciprocal()

    def run(self, blocks: Iterable[Tensor], state: State) -> Iterator[Tensor]:
        for x in blocks:
            y = (x * self.alpha).sin_()
            yield torch.addcmul(x, y.mul_(y), self.inverse, out=y)


class FusedSnake(Layer):
    """Snake as one GPU kernel, for `alpha` [channels]. It can add a bias to its input first."""

    def __init__(self, alpha: Tensor):
        self._alpha = alpha
        self._bias: Tensor | None = None

    def add_bias(self, bias: Tensor) -> None:
        """Make this Snake add `bias` [channels] to its input, on top of any bias it already adds.

        The bias comes from `Convolution.remove_bias`. Call this only while building the network.
        """
        self._bias = bias if self._bias is None else self._bias + bias

    def run(self, blocks: Iterable[Tensor], state: State) -> Iterator[Tensor]:
        for x in blocks:
            yield fused_snake(x, self._alpha, self._bias).out


class Chain(Layer):
    """A sequence of `layers`, each of which reads the output of the one before."""

    def __init__(self, layers: Sequence[Layer]):
        self.layers = layers

    def run(self, blocks: Iterable[Tensor], state: State) -> Iterator[Tensor]:
        for layer in self.layers:
            blocks = layer.run(blocks, state)
        return iter(blocks)

    def output_length(self, length: int) -> int:
        for layer in self.layers:
            length = layer.output_length(length)
        return length

    def final_outputs(self, received: int) -> int:
        for layer in self.layers:
            received = layer.final_outputs(received)
        return received

    def expect(self, lengths: Sequence[int], state: State) -> None:
        for layer in self.layers:
            layer.expect(lengths, state)
            lengths = [layer.output_length(length) for length in lengths]


class Residual(Chain):
    """A chain whose input is added to its output. The two must have the same length.

    The input first passes through the `shortcut`, if any, which must map each step alone.
    """

    def __init__(self, layers: Sequence[Layer], shortcut: Layer | None = None):
        super().__init__(layers)
        self._shortcut = shortcut

    def run(self, blocks: Iterable[Tensor], state: State) -> Iterator[Tensor]:
        waiting = state.histories[self].waiting

        def remembered() -> Iterator[Tensor]:
            for x in blocks:
                waiting.extend(self._shortcut.run([x], state) if self._shortcut else [x])
                yield x

        for y in super().run(remembered(), state):
            done = 0
            for x in _take(waiting, y.shape[1]):
                y[:, done : done + x.shape[1]].add_(x)
                done += x.shape[1]
            yield y
        _compact(waiting)


class Convolution(Layer):
    """A convolution with zero padding, which may be strided or transposed.

    All kinds are computed as a convolution of stride 1. A strided one reads `stride` steps as one
    row of `stride` times the channels, and a transposed one writes such rows.

    Args:
        weight: as torch holds it, [outputs, inputs, size], or [inputs, outputs, size] if it is
            transposed. The stride must divide the size.
        bias: [outputs].
        geometry: a stride and a dilation cannot both be above 1.
        trimmed: the further steps that a transposed layer drops from the end of its output.
    """

    def __init__(self, weight: Tensor, bias: Tensor, geometry: Geometry, trimmed: int = 0):
        self.geometry = geometry
        self._trimmed = trimmed
        self._size = weight.shape[2]
        weight, padding = _without_idle_lookahead(weight, geometry)
        self._taps = weight.shape[2] // geometry.stride
        by_phase = weight.unflatten(2, (self._taps, geometry.stride))
        overlap = (self._taps - 1) * geometry.dilation
        if geometry.transposed:
            self._weight = by_phase.flip(2).permute(3, 1, 2, 0).flatten(0, 1).contiguous()
            self._bias = bias.repeat(geometry.stride)
            self._steps_in = 1
            self._steps_out = geometry.stride
            self._zeros = overlap  # added to each end of the input
            self._cropped = padding  # taken from each end of the output
        else:
            self._weight = by_phase.permute(0, 2, 3, 1).flatten(2).contiguous()
            self._bias = bias
            self._steps_in = geometry.stride
            self._steps_out = 1
            self._zeros = padding
            self._cropped = 0
        self._context = overlap * self._steps_in  # the input steps that two blocks share
        self._adds_bias = True
        self._product = Product(self._weight.flatten(1), self._bias)
        self._tiled = None
        if suits_tiles(self._weight):
            self._tiled = TiledConvolution(self._weight, self._bias, geometry.dilation)

    def remove_bias(self) -> Tensor:
        """Stop adding the bias, and return it as [outputs], to be passed to `FusedSnake.add_bias`.

        Call this only for a layer on a GPU. The CPU's matrix products would go on adding the bias,
        so it would count twice.
        """
        self._adds_bias = False
        return self._bias[: len(self._bias) // self._steps_out]

    def output_length(self, length: int) -> int:
        return self.geometry.output_length(length, self._size) - self._trimmed

    def final_outputs(self, received: int) -> int:
        return max(0, self._rows(self._zeros + received) * self._steps_out - self._cropped)

    def expect(self, lengths: Sequence[int], state: State) -> None:
        state.histories[self].lengths = lengths

    def run(self, blocks: Iterable[Tensor], state: State) -> Iterator[Tensor]:
        history = state.histories[self]
        is_whole = state.is_ending and not history.received
        if is_whole and self._steps_in == 1 and not self._weight.is_cpu:
            yield from self._run_whole(list(blocks), history)
            return
        for x in blocks:
            self._receive(x, history)
            if not self._context:
                # Nothing is gained by gathering blocks for a layer that has no overlap.
                yield from self._emit(history, self._waiting_rows(history))
            elif x.is_cpu:
                rows = self._rows_in_a_block(len(x))
                while self._waiting_rows(history) >= rows:
                    yield from self._emit(history, rows)
        if state.is_ending and history.waiting:
            history.waiting.append(self._padding_like(history.waiting[-1]))
        yield from self._emit(history, self._waiting_rows(history))
        _compact(history.waiting)

    def _run_whole(self, blocks: list[Tensor], history: History) -> Iterator[Tensor]:
        """Convolve a whole signal on a GPU, where cuDNN can pad it without making a copy."""
        if not blocks:
            return
        x = blocks[0] if len(blocks) == 1 else torch.cat(blocks, 1)
        length = self.output_length(x.shape[1])
        if length > 0:
            self._silence_ended_rows(x, history)
            y = self._convolve_as_image(x, self._zeros)
            y = y.reshape(len(x), y.shape[1] * self._steps_out, -1)
            yield y[:, self._cropped : self._cropped + length]

    def _receive(self, x: Tensor, history: History) -> None:
        if not history.received and self._zeros:
            history.waiting.append(self._padding_like(x))
        self._silence_ended_rows(x, history)
        history.waiting.append(x)
        history.received += x.shape[1]

    def _silence_ended_rows(self, x: Tensor, history: History) -> None:
        """Zero `x` in place past each signal's end, to match the padding it would get alone."""
        if self._context:
            for row, length in enumerate(history.lengths):
                if length < history.received + x.shape[1]:
                    x[row, max(length - history.received, 0) :].zero_()

    def _emit(self, history: History, rows: int) -> Iterator[Tensor]:
        """Compute the next `rows` outputs of the stride-1 convolution from the buffered input.

        They are yielded as one block, without the steps that a transposed layer crops at its ends.
        """
        if not rows:
            return
        pieces = _take(history.waiting, rows * self._steps_in + self._context)
        x = pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)
        if self._context:
            history.waiting.appendleft(x[:, -self._context :])
        y = self._convolve(x.reshape(len(x), -1, self._weight.shape[2]))
        y = y.reshape(len(x), rows * self._steps_out, -1)

        first = history.computed - self._cropped
        history.computed += y.shape[1]
        end = max(self.output_length(history.received) - first, 0)
        y = y[:, max(-first, 0) : end]
        if y.shape[1]:
            yield y

    def _convolve(self, x: Tensor) -> Tensor:
        """Apply the convolution of stride 1 without padding to [batch, rows, channels]."""
        dilation = self.geometry.dilation
        span = (self._taps - 1) * dilation + 1
        if self._tiled and self._tiled.is_faster(len(x), x.shape[1] - span + 1):
            return self._tiled(x)
        if _suits_torch(x, self._weight):
            return self._convolve_as_image(x, padding=0)
        windows = x.unfold(1, span, 1)[..., ::dilation].transpose(2, 3)
        return self._product(windows.flatten(2).contiguous())

    def _convolve_as_image(self, x: Tensor, padding: int) -> Tensor:
        # As images one pixel high, both tensors have the channels innermost, as cuDNN wants.
        image, kernel = (t.transpose(1, 2).unsqueeze(2) for t in (x, self._weight))
        bias = self._bias if self._adds_bias else None
        dilation = (1, self.geometry.dilation)
        y = nn.functional.conv2d(image, kernel, bias, padding=(0, padding), dilation=dilation)
        return y.squeeze(2).transpose(1, 2)

    def _rows(self, steps: int) -> int:
        """Return the rows of output that `steps` of padded input give."""
        return max(0, (steps - self._context) // self._steps_in)

    def _waiting_rows(self, history: History) -> int:
        return self._rows(sum(x.shape[1] for x in history.waiting))

    def _rows_in_a_block(self, batch: int) -> int:
        outputs, _, inputs = self._weight.shape
        rows = max(_BLOCK_NUMBERS // max(inputs, outputs), _BLOCK_ROWS_A_TAP * self._taps)
        period = self._tiled.period if self._tiled else 1
        return math.ceil(rows / batch / period) * period

    def _padding_like(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x), self._zeros, x.shape[2])


def _without_idle_lookahead(weight: Tensor, geometry: Geometry) -> tuple[Tensor, int]:
    """Return the kernel without its zero taps that look furthest ahead, and its padding in front.

    The layer then computes the same, but waits for less input.
    """
    stride, padding = geometry.stride, geometry.padding
    size = weight.shape[2]
    if weight.is_meta or (geometry.transposed and stride == 1):
        return weight, padding
    is_used = weight.any(0).any(0).tolist()
    # A transposed layer's first taps write furthest back in time, and so make it look ahead.
    ahead_first = is_used if geometry.transposed else is_used[::-1]
    idle = [*ahead_first, True].index(True)
    if stride == 1:
        # Two taps remain, since a layer of one tap has no history to hold its padding.
        idle = max(0, min(idle, padding // geometry.dilation, size - 2))
        return weight[..., : size - idle], padding
    # The stride must go on dividing the size, so the idle taps move to the other end.
    idle = min(idle, padding, stride - padding)
    if geometry.transposed:
        return weight.roll(-idle, 2), padding - idle
    return weight.roll(idle, 2), padding + idle


def _suits_torch(x: Tensor, weight: Tensor) -> bool:
    """Return whether torch's own convolution beats one matrix product over the unfolded input.

    On a CPU it rearranges the weight at every call, so it wins only for a small weight and a
    long input.
    """
    if not x.is_cpu:
        return True
    return weight.shape[1] > 1 and weight.numel() <= _SMALL_WEIGHT and x.shape[1] >= _LONG_INPUT


def _take(waiting: deque[Tensor], steps: int) -> list[Tensor]:
    """Remove the first `steps` from a queue of blocks, without copying them."""
    pieces = []
    while steps:
        x = waiting.popleft()
        if x.shape[1] > steps:
            waiting.appendleft(x[:, steps:])
            x = x[:, :steps]
        pieces.append(x)
        steps -= x.shape[1]
    return pieces


def _compact(waiting: deque[Tensor]) -> None:
    """Replace the queued blocks by one copy of them.

    They may be views of far larger blocks, which an idle stream would otherwise keep in memory.
    """
    if waiting:
        rest = torch.cat(list(waiting), 1)
        waiting.clear()
        waiting.append(rest)
