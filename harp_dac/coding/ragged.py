"""Running inputs of unequal length in batches, each with the result that it would get alone."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from dac.model.dac import Decoder, Encoder
from torch import Tensor, nn

from harp_dac.support import cores

# Seconds in a batch, padding included. A CPU gains only from batching the shortest clips.
_BATCH_SECONDS = {"cpu": 3.0, "cuda": 40.0}
_MOST_PADDING = 0.15


def run_ragged(network: nn.Module, inputs: Sequence[Any], seconds_a_step: float) -> list[Tensor]:
    """For `inputs` [channels, steps]."""
    lengths = [x.shape[1] for x in inputs]
    budget = _BATCH_SECONDS[inputs[0].device.type] / seconds_a_step
    # Only in DAC's own networks do we know that a convolution's padding is all that sees the end.
    is_stock = type(network) in (Encoder, Decoder) and all(
        type(module).__module__.startswith(("torch.", "dac.")) for module in network.modules()
    )
    outputs: dict[int, Tensor] = {}
    for rows in _batches(lengths, budget, _MOST_PADDING * is_stock):
        if inputs[0].is_cpu:
            cores.share()
        longest = lengths[rows[0]]
        batch = torch.stack([nn.functional.pad(inputs[r], (0, longest - lengths[r])) for r in rows])
        outputs |= zip(rows, _run(network, batch, [lengths[r] for r in rows]), strict=True)
    return [outputs[row] for row in range(len(inputs))]


def _batches(lengths: list[int], budget: float, padding: float) -> Iterator[list[int]]:
    rows: list[int] = []
    for row in sorted(range(len(lengths)), key=lambda row: -lengths[row]):
        longest = lengths[rows[0]] if rows else 0
        if longest * (len(rows) + 1) > budget or lengths[row] < (1 - padding) * longest:
            yield rows
            rows = []
        rows.append(row)
    yield rows


def _run(network: nn.Module, batch: Tensor, lengths: list[int]) -> list[Tensor]:
    """Before each convolution, what lies past a row's end is zeroed, as padding would be."""
    if min(lengths) == max(lengths):
        return list(network(batch))
    # Every layer keeps the rows' difference in length, times its stride or divided by it.
    missing = [max(lengths) - length for length in lengths]

    def silence(layer: Any, inputs: tuple[Tensor]) -> None:
        (stride,) = layer.stride
        for row, count in enumerate(missing):
            if count and layer.kernel_size != (1,):
                inputs[0][row, :, -count:] = 0
            missing[row] = count * stride if layer.transposed else count // stride

    with ExitStack() as hooks:
        for layer in network.modules():
            if isinstance(layer, nn.Conv1d | nn.ConvTranspose1d):
                hooks.enter_context(layer.register_forward_pre_hook(silence))
        result = network(batch)
    return [y[:, : y.shape[1] - count] for y, count in zip(result, missing, strict=True)]
