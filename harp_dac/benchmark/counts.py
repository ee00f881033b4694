"""Each arm's cost on a GPU against the stock step's, in counts that need no GPU."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from statistics import mean
from typing import Any

import torch

from harp_dac.benchmark.arms import Workload, build_step
from harp_dac.benchmark.fused import fused_snakes
from harp_dac.benchmark.traffic import Traffic, counting

_NAMED = 12  # operators


def count_steps(arms: Sequence[str], load: Workload, rounds: int) -> dict[str, Any]:
    load = replace(load, device="meta")
    setup = asdict(load) | {"torch": str(torch.__version__)}
    totals = {
        arm: _totals([count_step(arm, load, index) for index in range(rounds)])
        for arm in dict.fromkeys(["stock", *arms])
    }
    compared = ("bytes", "operations", "bytes_with_conversions")
    return {
        arm: {f"{n}_ratio": own[n] / totals["stock"][n] for n in compared} | own | {"setup": setup}
        for arm, own in totals.items()
    }


def count_step(arm: str, load: Workload, round_index: int) -> Traffic:
    """The second step: the first also makes the optimisers' moments, and fills caches."""
    step = build_step(arm, load, round_index)
    for _ in range(2):
        traffic = Traffic()
        with fused_snakes(traffic), counting(traffic):
            step()
    return traffic


def _totals(rounds: list[Traffic]) -> dict[str, Any]:
    def dearest(measure: str) -> dict[str, float]:
        summed = sum((getattr(r, measure) for r in rounds[1:]), getattr(rounds[0], measure))
        return {name: value / len(rounds) for name, value in summed.most_common(_NAMED)}

    return {
        "bytes": mean(r.bytes.total() for r in rounds),
        "operations": mean(r.operations.total() for r in rounds),
        "bytes_with_conversions": mean(r.bytes.total() + r.conversion_bytes for r in rounds),
        "host_to_device_copies": mean(r.copies for r in rounds),
        "host_to_device_bytes": mean(r.copied_bytes for r in rounds),
        "all_reduce_bytes": rounds[0].summed_bytes,
        "waits": mean(r.waits for r in rounds),
        "bytes_by_operator": dearest("bytes"),
        "operations_by_operator": dearest("operations"),
    }
