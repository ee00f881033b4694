"""Pool short clips and run them in batches, without letting padding change a result."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from harp_dac.coding.formats.tokens import Header
from harp_dac.families.base import Network
from harp_dac.kernels.inference.layers import Chain
from harp_dac.kernels.inference.prepare import run_whole
from harp_dac.support import processes

# Seconds in a batch, padding included. A CPU gains only from batching the shortest clips.
_BATCH_SECONDS_ON_A_CPU = 3.0
_BATCH_SECONDS_ON_A_GPU = 40.0
_MOST_PADDING = 0.15  # as a share of the longest input in the batch

_Item = TypeVar("_Item")
_Clip = TypeVar("_Clip")
_Result = TypeVar("_Result")


def code_in_pools(
    items: Iterable[_Item],
    begin: Callable[[_Item], _Result | tuple[Header, _Clip]],
    together: Callable[[list[_Item], list[tuple[Header, _Clip]]], Iterable[_Result]],
    most_seconds: float,
    most_clips: float = math.inf,
) -> Iterator[tuple[_Item, _Result]]:
    """Yield each item with its result: a long one at once, and a short one when its pool is full.

    Args:
        items: the recordings to encode or decode, in any form.
        begin: it codes a long item and returns the result, which must not be a tuple. Of a short
            one, it returns the header and the clip.
        together: it codes the pooled items' clips, and gives their results in the same order.
        most_seconds: a pool is full at this duration, summed over its clips and their channels.
        most_clips: it is also full at this number of clips.
    """
    pooled: list[_Item] = []
    clips: list[tuple[Header, _Clip]] = []
    seconds = 0.0
    for item in items:
        begun = begin(item)
        if not isinstance(begun, tuple):
            yield item, begun
            continue
        header, _ = begun
        pooled.append(item)
        clips.append(begun)
        seconds += header.channels * header.length / header.rate
        if seconds >= most_seconds or len(pooled) >= most_clips:
            yield from zip(pooled, together(pooled, clips), strict=True)
            pooled, clips, seconds = [], [], 0.0
    if pooled:
        yield from zip(pooled, together(pooled, clips), strict=True)


def run_ragged(network: Network, inputs: Sequence[Tensor], seconds_per_step: float) -> list[Tensor]:
    """Run `network` on each input, with inputs of similar length sharing a batch.

    Args:
        network: an encoder or decoder. A `Chain` can ignore padding. With any other, only
            inputs of equal length share a batch.
        inputs: each [channels, steps], where a step is a sample of audio or a latent frame.
        seconds_per_step: the duration of one step, in seconds. It sets the size of a batch.

    Returns:
        Each input's output [channels, steps], in the order of `inputs`.
    """
    lengths = [x.shape[1] for x in inputs]
    seconds = _BATCH_SECONDS_ON_A_CPU if inputs[0].is_cpu else _BATCH_SECONDS_ON_A_GPU
    padding = _MOST_PADDING if isinstance(network, Chain) else 0.0
    outputs: dict[int, Tensor] = {}
    for rows in _batches(lengths, seconds / seconds_per_step, padding):
        if inputs[0].is_cpu:
            processes.share_cores()
        longest = lengths[rows[0]]
        batch = torch.stack([nn.functional.pad(inputs[r], (0, longest - lengths[r])) for r in rows])
        if isinstance(network, Chain):
            results = run_whole(network, batch, [lengths[row] for row in rows])
        else:
            results = list(network(batch))
        outputs.update(zip(rows, results, strict=True))
    return [outputs[row] for row in range(len(inputs))]


def _batches(lengths: list[int], budget: float, padding: float) -> Iterator[list[int]]:
    """Group inputs of these `lengths` into batches, and yield each one's indices, longest first.

    A batch holds up to `budget` steps, padding included, or else a single input. No input is padded
    by more than the fraction `padding` of the batch's length.
    """
    rows: list[int] = []
    for row in sorted(range(len(lengths)), key=lambda row: -lengths[row]):
        longest = lengths[rows[0]] if rows else 0
        if longest * (len(rows) + 1) > budget or lengths[row] < (1 - padding) * longest:
            yield rows
            rows = []
        rows.append(row)
    yield rows
