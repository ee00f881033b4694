"""Interleaving the arms, and setting each against the stock step."""

import multiprocessing
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict
from statistics import mean
from typing import Any

import torch

from harp_dac.benchmark.arms import Workload
from harp_dac.benchmark.meters import measure_arm
from harp_dac.support.devices import lacks_memory
from harp_dac.support.errors import UserError


def compare_steps(arms: Sequence[str], load: Workload, rounds: int, steps: int) -> dict[str, Any]:
    """Every round runs each arm in a new process, so drift in the machine hits all alike."""
    arms = list(dict.fromkeys(["stock", *arms]))
    runs: dict[str, list[dict]] = {arm: [] for arm in arms}
    spawn = multiprocessing.get_context("spawn")
    for index in range(rounds):
        for arm in arms[::-1] if index % 2 else arms:
            with ProcessPoolExecutor(1, spawn, warnings.simplefilter, ("ignore",)) as process:
                try:
                    result = process.submit(measure_arm, arm, load, index, steps).result()
                except (RuntimeError, MemoryError) as error:
                    if not (isinstance(error, BrokenProcessPool) or lacks_memory(error)):
                        raise
                    raise UserError(
                        f"arm {arm} died, most likely for lack of memory. Lower --batch_size or "
                        "--duration, or leave it out of --arms."
                    ) from None
            runs[arm].append(result)
            print(
                f"round {index + 1}/{rounds}: {arm} {mean(result['seconds']):.2f} s",
                file=sys.stderr,
            )

    def totals(arm: str) -> dict[str, float]:
        return {
            "time": mean(mean(run["seconds"]) for run in runs[arm]),
            "flops": mean(run["flops"] for run in runs[arm]),
            "memory": max(run["memory"] for run in runs[arm]),
            "activations": max(run["activations"] for run in runs[arm]),
        }

    units = {
        "time": "seconds",
        "flops": "flops",
        "memory": "memory_bytes",
        "activations": "activation_bytes",
    }
    setup = asdict(load) | {"torch": str(torch.__version__), "threads": torch.get_num_threads()}
    return {
        arm: {f"{name}_ratio": value / totals("stock")[name] for name, value in totals(arm).items()}
        | {units[name]: value for name, value in totals(arm).items()}
        | {"seconds_by_round": [mean(run["seconds"]) for run in runs[arm]], "setup": setup}
        for arm in arms
    }
