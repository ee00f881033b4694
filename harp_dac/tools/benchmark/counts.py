"""Compare our cost on a GPU with stock DAC's, in counts that need no GPU."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import mean
from typing import TypedDict

import dac
import numpy as np
import torch

from harp_dac.coding.codec import CHUNK_SECONDS, ModelCodec
from harp_dac.method.groups import StageGroups
from harp_dac.tools.benchmark.arms import WIDTHS, Workload, build_step, describe, with_stock_first
from harp_dac.tools.benchmark.fused import fused_snakes
from harp_dac.tools.benchmark.traffic import Traffic, counting

_LISTED_OPERATORS = 16


class _Counts(TypedDict):
    """The counted GPU cost of a step or a call, averaged over rounds. See `Traffic` for each."""

    bytes_ratio: float  # each ratio is to stock's count
    flops_ratio: float
    operations_ratio: float
    bytes_with_conversions_ratio: float
    bytes: float
    flops: float
    operations: float
    bytes_with_conversions: float
    host_to_device_copies: float
    host_to_device_bytes: float
    all_reduce_bytes: int
    waits: float
    bytes_by_operator: dict[str, float]  # only the operators with the largest counts
    operations_by_operator: dict[str, float]
    setup: dict[str, object]


def count_steps(arms: Sequence[str], load: Workload, rounds: int) -> dict[str, _Counts]:
    """Count the memory traffic, FLOPs and operator calls that training steps would cost on a GPU.

    The steps run on meta tensors, so no GPU is needed.

    Args:
        arms: The implementations of the step, as names in `harp_dac.bench.ARMS`. Stock DAC's is
            always counted.
        load: The model and the batch. Its device is ignored.
        rounds: The number of draws of group dropout to take the mean over.

    Returns:
        For each arm, its `bytes`, `flops`, `operations` and other counts, and their ratios to
        stock's, such as `bytes_ratio`.
    """
    load = replace(load, device="meta")
    counted = {
        arm: [count_step(arm, load, index) for index in range(rounds)]
        for arm in with_stock_first(arms)
    }
    return {arm: _summary(own, counted["stock"], describe(load)) for arm, own in counted.items()}


def count_step(arm: str, load: Workload, round_index: int) -> Traffic:
    """Return the counted GPU cost of one step of `build_step(arm, load, round_index)`."""
    return _count_second_call(build_step(arm, load, round_index))


def count_coding(size: str) -> dict[str, _Counts]:
    """Count the GPU cost of coding `CHUNK_SECONDS` of mono audio, for us and the stock model."""
    with torch.device("meta"):
        model = dac.DAC(**WIDTHS[size])
    groups = StageGroups.for_model(model, [model.n_codebooks])
    codec = ModelCodec(model, groups, model.device)
    frames = round(CHUNK_SECONDS * groups.frame_rate)
    audio = np.zeros(frames * groups.hop_length, np.float32)
    codes = np.zeros((groups.n_codebooks, frames), np.int64)

    @torch.inference_mode()
    def stock_encode() -> None:
        model.encode(torch.from_numpy(audio).to("meta")[None, None])[1].cpu()

    @torch.inference_mode()
    def stock_decode() -> None:
        latents = model.quantizer.from_codes(torch.from_numpy(codes).to("meta")[None])[0]
        model.decode(latents).cpu()

    calls = {
        "encode": (stock_encode, lambda: codec.encode([audio], groups.n_codebooks)),
        "decode": (stock_decode, lambda: codec.decode([codes])),
    }
    setup = {"size": size, "duration": CHUNK_SECONDS, "torch": str(torch.__version__)}
    results = {}
    for action, (stock_call, our_call) in calls.items():
        stock = [_count_second_call(stock_call)]
        results[f"stock_{action}"] = _summary(stock, stock, setup)
        results[action] = _summary([_count_second_call(our_call)], stock, setup)
    return results


def _count_second_call(work: Callable[[], object]) -> Traffic:
    """Call `work` twice, and return the counted GPU cost of the second call.

    The first call fills caches and makes the optimisers' moments.
    """
    for _ in range(2):
        traffic = Traffic()
        with fused_snakes(traffic), counting(traffic):
            work()
    return traffic


def _summary(rounds: list[Traffic], stock: list[Traffic], setup: dict[str, object]) -> _Counts:
    size, flops, operations, with_conversions = _mean_totals(rounds)
    stock_size, stock_flops, stock_operations, stock_with_conversions = _mean_totals(stock)
    return {
        "bytes_ratio": size / stock_size,
        "flops_ratio": flops / stock_flops,
        "operations_ratio": operations / stock_operations,
        "bytes_with_conversions_ratio": with_conversions / stock_with_conversions,
        "bytes": size,
        "flops": flops,
        "operations": operations,
        "bytes_with_conversions": with_conversions,
        "host_to_device_copies": mean(traffic.copies for traffic in rounds),
        "host_to_device_bytes": mean(traffic.copied_bytes for traffic in rounds),
        "all_reduce_bytes": rounds[0].summed_bytes,
        "waits": mean(traffic.waits for traffic in rounds),
        "bytes_by_operator": _largest_means([traffic.bytes for traffic in rounds]),
        "operations_by_operator": _largest_means([traffic.operations for traffic in rounds]),
        "setup": setup,
    }


def _mean_totals(rounds: list[Traffic]) -> tuple[float, float, float, float]:
    """Return the mean bytes, FLOPs, operations, and bytes including cuDNN's changes of layout."""
    return (
        mean(traffic.bytes.total() for traffic in rounds),
        mean(traffic.flops for traffic in rounds),
        mean(traffic.operations.total() for traffic in rounds),
        mean(traffic.bytes.total() + traffic.conversion_bytes for traffic in rounds),
    )


def _largest_means(counters: list[Counter[str]]) -> dict[str, float]:
    summed = sum(counters, Counter[str]())
    return {name: total / len(counters) for name, total in summed.most_common(_LISTED_OPERATORS)}
