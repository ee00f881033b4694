"""This module batches inputs of unequal length, without letting padding change any result."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from harp_dac.kernels.inference.layers import Chain
from harp_dac.kernels.inference.prepare import run_whole
from harp_dac.support import cores

# Seconds in a batch, padding included. A CPU gains only from batching the shortest clips.
_BATCH_SECONDS_ON_A_CPU = 3.0
_BATCH_SECONDS_ON_A_GPU = 40.0
_MOST_PADDING = 0.15  # as a share of the longest input in the batch


def run_ragged(
    network: Chain | nn.Module, inputs: Sequence[Tensor], seconds_per_step: float
) -> list[Tensor]:
    """Run `network` on each input, with inputs of similar length sharing a batch.

    Args:
        network: an encoder or decoder. A `Chain` can ignore padding. With any other module, only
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
            cores.share()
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
