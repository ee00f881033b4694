"""Timing real steps, validation and the loader."""

import math
import time
from collections.abc import Callable
from datetime import timedelta

import torch

from harp_dac.benchmark.meters import peak_resident_bytes
from harp_dac.checking.machine import size_text
from harp_dac.support.devices import out_of_memory
from harp_dac.support.errors import UserError
from harp_dac.training.datasets import Excerpts, batches, training_indices
from harp_dac.training.memory import VALIDATION_ADVICE, step_advice, validation_share
from harp_dac.training.state import TrainState
from harp_dac.training.step import OVERFLOWED, SKIPPED, train_step
from harp_dac.training.validation import Totals
from harp_dac.training.world import World

_SECONDS, _MOST_CALLS = 15.0, 10  # of each measurement


class Pace:
    """It trains `state`, which is of no use afterwards."""

    def __init__(self, state: TrainState, world: World, data: dict[str, Excerpts]):
        self.state, self.world, self.data, self.run = state, world, data, state.config.run
        self.first_step = state.progress.step
        self.step_seconds = self.validation_seconds = math.nan

    def step(self) -> str:
        state, world = self.state, self.world
        state.progress.needs_seeding, state.progress.adversarial_from = False, 0
        indices = next(training_indices(state.progress.examples, self.run.batch_size, world))
        audio = self.data["train"].batch(indices).audio.to(world.device)
        with out_of_memory(step_advice(self.run, world.size)):
            # It compiles and tunes the kernels, and finds fp16's loss scale.
            while (logs := train_step(state, world, audio, log_all=True)).get(OVERFLOWED):
                pass
            if logs[SKIPPED]:
                raise UserError(
                    "a loss or gradient is not finite. Try --precision fp32, and check any "
                    "losses and transforms of your own."
                )
            self.step_seconds = self._timed(lambda: train_step(state, world, audio))
        return (
            f"{self.step_seconds:.2f} s at batch {self.run.batch_size} with all groups active; "
            f"peak memory {self._peak()} a process"
        )

    def validation(self) -> str:
        data, size = self.data["val"], validation_share(self.run, self.world)
        audio = data.batch(range(min(size, len(data)))).audio.to(self.world.device)
        with out_of_memory(VALIDATION_ADVICE):
            if self.world.device.type == "cuda":  # cuDNN tunes for the new shapes
                Totals().measure(self.state, audio)
            seconds = self._timed(lambda: Totals().measure(self.state, audio), 1)
        passes = 2 if self.state.average else 1
        self.validation_seconds = passes * seconds * math.ceil(len(data) / self.world.size / size)
        return f"{self.validation_seconds:.1f} s; peak memory {self._peak()} a process"

    def loader(self) -> str:
        run, world = self.run, self.world
        indices = training_indices(self.state.progress.examples, run.batch_size, world)
        workers = max(1, run.num_workers // world.local_size)
        with batches(self.data["train"], indices, run.num_workers, world) as stream:

            def round_of_workers() -> None:
                for _ in range(workers):
                    next(stream)

            for _ in range(2):  # what was loaded ahead
                round_of_workers()
            seconds = self._timed(round_of_workers) / workers
        text = f"{seconds:.3f} s a batch with num_workers {run.num_workers}"
        if seconds > self.step_seconds:
            raise UserError(
                f"{text}, which is slower than a step. Raise num_workers and the job's cores, "
                "or move the audio to a faster disk."
            )
        return text

    def length(self) -> str:
        steps = max(self.run.num_iters - self.first_step, 0)
        seconds = steps * (self.step_seconds + self.validation_seconds / self.run.valid_freq)
        return (
            f"{steps} steps take about {timedelta(seconds=round(seconds))}; dropout saves a little"
        )

    def _timed(self, work: Callable[[], object], most_calls: int = _MOST_CALLS) -> float:
        """Seconds a call, on the slowest process."""
        self._wait()
        started, calls = time.perf_counter(), 0
        while calls < most_calls and not self.world.any(time.perf_counter() - started > _SECONDS):
            work()
            calls += 1
        self._wait()
        return max(self.world.gather((time.perf_counter() - started) / calls))

    def _wait(self) -> None:
        if self.world.device.type == "cuda":
            torch.cuda.synchronize()

    def _peak(self) -> str:
        is_cuda = self.world.device.type == "cuda"
        peak = torch.cuda.max_memory_allocated() if is_cuda else peak_resident_bytes()
        return size_text(max(self.world.gather(peak)))
