"""Time the arms, our name for implementations of a training step, against DAC's."""

import multiprocessing
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from statistics import mean
from typing import NamedTuple, TypedDict

import torch

from harp_dac.support.devices import lacks_memory
from harp_dac.support.errors import UserError
from harp_dac.tools.benchmark.arms import Workload, describe, with_stock_first
from harp_dac.tools.benchmark.meters import Measurement, measure_arm


class _Timing(TypedDict):
    """An arm's row in the results. Each ratio is to the stock step's figure."""

    time_ratio: float
    flops_ratio: float
    memory_ratio: float
    activations_ratio: float
    seconds: float
    flops: float
    memory_bytes: int
    activation_bytes: int
    seconds_by_round: list[float]
    setup: dict[str, object]


class _Totals(NamedTuple):
    """An arm's figures for one step, combined over the rounds."""

    seconds: float
    flops: float
    memory: int
    activations: int


def compare_steps(
    arms: Sequence[str], load: Workload, rounds: int, steps: int
) -> dict[str, _Timing]:
    """Measure the time, FLOPs and memory of several implementations (arms) of a training step.

    Every round runs each arm in a new process. Rounds alternate their order, so that a drift in
    the machine's speed affects all arms alike. Each process times `steps` steps. The `arms` are
    names in `harp_dac.bench.ARMS`, and stock DAC's step always runs.

    Returns:
        For each arm: its mean `seconds` and `flops`, its largest `memory_bytes` and
        `activation_bytes`, and their ratios to stock's, such as `time_ratio`.

    Raises:
        UserError: if an arm runs out of memory.
    """
    measured: dict[str, list[Measurement]] = {arm: [] for arm in with_stock_first(arms)}
    for index in range(rounds):
        for arm in reversed(measured) if index % 2 else measured:
            result = _measure_in_a_process(arm, load, index, steps)
            measured[arm].append(result)
            seconds = mean(result["seconds"])
            print(f"round {index + 1}/{rounds}: {arm} {seconds:.2f} s", file=sys.stderr)

    stock = _totals(measured["stock"])
    setup = describe(load) | {"threads": torch.get_num_threads()}
    results: dict[str, _Timing] = {}
    for arm, by_round in measured.items():
        own = _totals(by_round)
        results[arm] = {
            "time_ratio": own.seconds / stock.seconds,
            "flops_ratio": own.flops / stock.flops,
            "memory_ratio": own.memory / stock.memory,
            "activations_ratio": own.activations / stock.activations,
            "seconds": own.seconds,
            "flops": own.flops,
            "memory_bytes": own.memory,
            "activation_bytes": own.activations,
            "seconds_by_round": [mean(result["seconds"]) for result in by_round],
            "setup": setup,
        }
    return results


def _measure_in_a_process(arm: str, load: Workload, round_index: int, steps: int) -> Measurement:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, warnings.simplefilter, ("ignore",)) as process:
        try:
            return process.submit(measure_arm, arm, load, round_index, steps).result()
        except (RuntimeError, MemoryError) as error:
            if not (isinstance(error, BrokenProcessPool) or lacks_memory(error)):
                raise
            raise UserError(
                f"arm {arm} died, most likely for lack of memory. Lower --batch_size or "
                "--duration, or leave it out of --arms."
            ) from None


def _totals(by_round: list[Measurement]) -> _Totals:
    return _Totals(
        seconds=mean(mean(result["seconds"]) for result in by_round),
        flops=mean(result["flops"] for result in by_round),
        memory=max(result["memory"] for result in by_round),
        activations=max(result["activations"] for result in by_round),
    )
