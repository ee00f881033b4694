"""The training loop takes steps, logs, validates and saves. Every process runs it in lockstep."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from harp_dac.coding.weights.loading import read_weights
from harp_dac.config.records import RunRecord
from harp_dac.evaluation.metrics.worker import Worker
from harp_dac.plugins.callbacks import Callbacks
from harp_dac.support import processes
from harp_dac.support.devices import out_of_memory
from harp_dac.support.outputs import Skipped, write_text
from harp_dac.training.datasets import AudioBatch, Excerpts, batches, training_indices
from harp_dac.training.distributed.signals import StopRequest
from harp_dac.training.distributed.world import World
from harp_dac.training.run.baseline import find_harms, select_scores
from harp_dac.training.run.checkpoints import (
    STALLED,
    START,
    copy_checkpoint,
    milestone_tag,
    save_checkpoint,
)
from harp_dac.training.run.folder import record_files
from harp_dac.training.run.guards import BadSteps, SkippedFiles, step_advice, validation_share
from harp_dac.training.run.health import new_warnings
from harp_dac.training.run.reporting import Reporter
from harp_dac.training.run.validation import Totals, decode_tiers, is_undefined
from harp_dac.training.step.accumulator import GRAD_NORM
from harp_dac.training.step.state import TrainState
from harp_dac.training.step.update import OVERFLOWED, SKIPPED, train_step

_FRAMES_PER_ENTRY = 16  # The codebooks are initialised from this many frames for each entry.
_AVERAGES_LOGS = ("mel/", "stft/", "waveform/", "si_sdr/", "centroid/", "pesq/", "stoi/")


@dataclass
class Monitors:
    """The logger, the guards, the callbacks and the record of a run. Only rank 0 has them."""

    reporter: Reporter
    skipped_files: SkippedFiles
    bad_steps: BadSteps
    callbacks: Callbacks = field(default_factory=lambda: Callbacks({}))
    record: RunRecord = field(default_factory=RunRecord)


@dataclass
class _Unlogged:
    """The record of a step that is not yet logged, whose scalars are still on the device."""

    step: int
    names: list[str]
    values: Tensor
    learning_rate: float
    paths: list[str]
    skipped: list[Skipped]


class Loop:
    """The training loop of one process.

    `data` holds the datasets of the scopes "train" and "val". `watch` is None on every process but
    rank 0.

    Attributes:
        is_latest_behind: Whether the last save left `latest` alone, as the model could not train.
    """

    def __init__(
        self,
        state: TrainState,
        world: World,
        data: dict[str, Excerpts],
        watch: Monitors | None,
        stop: StopRequest,
    ):
        self.state = state
        self.world = world
        self.data = data
        self.monitors = watch
        self.stop = stop
        self.settings = state.config.run
        self.progress = state.progress
        self.is_latest_behind = False
        self._skipped_in_a_row = 0
        self._loaders = ExitStack()
        self._worker = Worker()
        self._loaders.callback(self._worker.close)
        self._unlogged: list[_Unlogged] = []
        self._last_log_time = time.perf_counter()
        self._waited = 0.0  # The seconds spent waiting for data since the last log.
        self._last_save_time = time.monotonic()
        self._first_step = state.progress.step
        self._is_described = False

    def run(self, is_new_branch: bool = False, may_be_best: bool = False) -> None:
        """Train to the last step, or until a stop is due.

        If `is_new_branch`, the resumed checkpoint first becomes `latest`. If also `may_be_best`,
        its validation counts for `best`.
        """
        with self._loaders:
            self.stop.is_due()  # This starts its timing of the work.
            is_stopped = not self._validate_start()
            if is_new_branch:
                last = self.progress.last_scores
                self._save(["best"] if may_be_best and self._take_as_best(last) else [])
            if not is_stopped:
                self._run()

    def describe_run(self) -> None:
        """On rank 0, write the run's config and record to its folder and to TensorBoard."""
        assert self.monitors
        record = self.monitors.record
        for name, text in record_files(self.state.config, record).items():
            write_text(Path(self.settings.save_path) / name, text)
        self.monitors.reporter.describe(record.changes)
        self._is_described = True

    def _run(self) -> None:
        run = self.settings
        progress = self.progress
        # A stop may have cut this checkpoint's validation short.
        is_pending = progress.validated_step < progress.step and self._is_validation_due()
        if (is_pending and not self._validate_and_save()) or progress.step >= run.num_iters:
            return
        indices = training_indices(progress.examples, run.batch_size, self.world)
        _ = self._validation_stream  # Its processes are forked now, and never again.
        with batches(self.data["train"], indices, run.num_workers, self.world) as stream:
            self._last_log_time = time.perf_counter()
            while progress.step < run.num_iters:
                asked = time.perf_counter()
                batch = next(stream)
                self._waited += time.perf_counter() - asked
                self._step(batch)
                if not self._after_step():
                    return

    def _is_due(self, frequency: int, ahead: int = 0) -> bool:
        """Return whether a task that recurs every `frequency` steps is due, `ahead` steps from now.

        Every task is also due at the run's first step and at its last.
        """
        # The first step logs, validates and saves, so that a fault shows now and not in a day.
        step = self.progress.step + ahead
        return step % frequency == 0 or step in (1, self.settings.num_iters)

    def _is_validation_due(self) -> bool:
        run, step = self.settings, self.progress.step
        if self.progress.start_scores:  # The start has taken the place of the first step.
            return step % run.valid_freq == 0 or step == run.num_iters
        return self._is_due(run.valid_freq)

    def _validate_start(self) -> bool:
        """Validate the weights of `init_from` if they have no scores, and make them `best`.

        Returns:
            False if a stop cut that short.
        """
        progress, folder = self.progress, Path(self.settings.save_path)
        if not self.settings.init_from or progress.start_scores:
            return True
        if not progress.step:
            return self._validate_and_save()
        if not self.world.from_main((folder / START).is_dir):
            return True
        model = self.state.generator
        held = {name: tensor.clone() for name, tensor in model.state_dict().items()}
        read_weights(folder / START / self.settings.architecture / "weights.pth").load_into(model)
        values = self._measure()
        model.load_state_dict(held)
        if values is not None:
            progress.start_scores = select_scores(values)
            progress.best_mel = values["mel/loss"]
            self.world.from_main(lambda: copy_checkpoint(folder, START, "best"))
        return values is not None

    def _take_as_best(self, values: dict[str, float]) -> bool:
        """Return whether a model of these scores is the best so far, and if so record that."""
        progress = self.progress
        is_best = values["mel/loss"] < progress.best_mel and self._can_train()
        is_best = is_best and not find_harms(progress.start_scores, values)
        if is_best:
            progress.best_mel = values["mel/loss"]
        return is_best

    def _step(self, batch: AudioBatch) -> None:
        if self.world.device.type == "cpu":
            processes.share_cores()
        first_quantized_step = self.state.config.values["GroupQuantizer.seed_step"] or 0
        if not self.progress.is_quantized and self.progress.step >= first_quantized_step:
            self._initialise_codebooks()
        # A user's part may draw from torch's generator, and must draw the same after a resume.
        place = np.random.SeedSequence([self.settings.seed, self.progress.step, self.world.rank])
        torch.manual_seed(int(place.generate_state(1)[0]))
        audio, corrupted = batch.on(self.world.device)
        log_all = self._is_due(self.settings.log_freq, ahead=1)
        with out_of_memory(step_advice(self.settings, self.world.size)):
            if corrupted is None:
                logs = train_step(self.state, self.world, audio, log_all)
            else:
                logs = train_step(self.state, self.world, audio, log_all, corrupted)
        values = torch.stack(list(logs.values()))
        rate = self.state.optimizer_g.learning_rate
        self._unlogged.append(
            _Unlogged(self.progress.step, list(logs), values, rate, batch.paths, batch.skipped)
        )

    def _after_step(self) -> bool:
        """Log, validate and save as is due, and return whether training goes on."""
        run = self.settings
        minutes = (time.monotonic() - self._last_save_time) / 60
        is_stop_due = self.stop.is_due()
        # The clocks differ, so the processes agree on both. Most steps need only the first vote.
        is_save_due = self.world.any(is_stop_due or minutes > (run.save_minutes or math.inf))
        stopping = is_save_due and self.world.any(is_stop_due)
        validating = self._is_validation_due()
        sampling = self._is_due(run.sample_freq)
        saving = is_save_due or self.progress.step in run.save_iters
        if not (saving or validating or sampling or self._is_due(run.log_freq)):
            return True
        self._write_logs()
        if sampling and not stopping:
            self.world.from_main(self._write_samples)
        if validating and not stopping:
            stopping = not self._validate_and_save()
        elif saving or (self.is_latest_behind and not self._skipped_in_a_row):
            self._save([])
        return not stopping

    @torch.no_grad()
    def _initialise_codebooks(self) -> None:
        """Fit the quantizer to the encoder's output on rank 0, and copy it to the others."""
        if self.world.is_main:
            codec = self.state.codec
            frames = 0
            latents: list[Tensor] = []
            while frames < _FRAMES_PER_ENTRY * codec.codebook_size:
                clip = self.data["train"].batch([self.progress.examples + len(latents)]).audio
                latents.append(codec.encoder(clip.to(self.world.device)))
                frames += latents[-1].shape[-1]
            self.state.quantizer.initialise_codebooks(torch.cat(latents), self.settings.seed)
        self.world.copy_from_main(list(self.state.generator.quantizer.parameters()))
        self.state.average.restart()
        self.progress.needs_seeding = False
        self.progress.best_mel = math.inf  # Scores without quantization are not comparable.

    def _write_logs(self) -> None:
        """Fetch the scalars of all unlogged steps from the device at once, and report them.

        The guards see those steps only now, and raise `UserError` if too many steps or reads of
        files have failed.
        """
        steps = self._unlogged
        self._unlogged = []
        values = iter(torch.cat([s.values for s in steps]).tolist())
        rows = [{name: next(values) for name in s.names} for s in steps]
        # This is wall time, so it includes the logs, validations and saves since the last call.
        now = time.perf_counter()
        seconds = (now - self._last_log_time) / len(steps)
        waited = self._waited / len(steps)
        self._last_log_time = now
        self._waited = 0.0
        overflowed = int(sum(row.get(OVERFLOWED, 0) for row in rows))
        self.progress.overflowed_steps += overflowed
        self.progress.skipped_steps += int(sum(row[SKIPPED] for row in rows)) - overflowed
        for row in rows:
            if not row.get(OVERFLOWED):
                self._skipped_in_a_row = self._skipped_in_a_row + 1 if row[SKIPPED] else 0
        files_by_rank = self.world.gather([(s.paths, s.skipped) for s in steps])

        def write() -> None:
            assert self.monitors
            batch_size = self.settings.batch_size
            duration = self.data["train"].items.datasets[0].duration
            for index, (step, row) in enumerate(zip(steps, rows, strict=True)):
                paths = []
                skipped = []
                for files in files_by_rank:
                    read, failed = files[index]
                    paths += read
                    skipped += failed
                self.monitors.skipped_files.record_reads(len(paths), skipped)
                # A loss that does not reach the waveform has no norm there.
                for name in [n for n in row if n.startswith(GRAD_NORM) and not row[n]]:
                    del row[name]
                row |= {
                    "other/learning_rate": step.learning_rate,
                    "other/batch_size": batch_size,
                    "time/train_loop": seconds,
                }
                if step is steps[-1]:
                    row |= {
                        "other/skipped_files": len(self.monitors.skipped_files),
                        "time/waiting_for_data": waited,
                        "throughput/steps_per_second": 1 / seconds,
                        "throughput/audio_seconds_per_second": batch_size * duration / seconds,
                    }
                self.monitors.reporter.training_step(step.step, row)
                if not row.get(OVERFLOWED):
                    self.monitors.bad_steps.record(step.step, bool(row[SKIPPED]), paths)
            self.monitors.reporter.progress(steps[-1].step, rows[-1], seconds)
            self.monitors.callbacks.on_log(steps[-1].step, rows[-1])

        self.world.from_main(write)

    def _write_samples(self) -> None:
        assert self.monitors
        data = self.data["val"]
        chosen = [index for index in self.settings.val_idx if index < len(data)]
        pairs = (data.batch([index]).on(self.world.device) for index in chosen)
        clips = [clean if corrupted is None else corrupted for clean, corrupted in pairs]
        self.monitors.reporter.samples(self.progress.step, clips)

    def _validate_and_save(self) -> bool:
        """Validate and save, and return False if a stop cut the validation short.

        The resumed run then repeats that validation.
        """
        values = self._validate()
        progress = self.progress
        tags = []
        if values is not None:
            progress.validated_step = progress.step
            for name, value in [*values.items(), ("step", progress.step)]:
                progress.history.setdefault(name, []).append(value)
            if self._take_as_best(values):
                tags.append("best")
            if not progress.step:
                progress.start_scores = select_scores(values)
            values = {
                name: value for name, value in values.items() if not is_undefined(name, value)
            }
            if self.monitors:
                self.monitors.reporter.validation(progress.step, values)
                for warning in new_warnings(
                    progress.history, self.state.config, self.state.groups.frame_rate
                ):
                    self.monitors.reporter.log.say(f"Warning: {warning}")
        self._save(tags)
        # The callbacks come after the save, so that one that fails does not cost the checkpoint.
        if values is not None and self.monitors:
            self.monitors.callbacks.on_validation(progress.step, values)
        return values is not None

    def _validate(self) -> dict[str, float] | None:
        """Return the validation's scalars by name, or None if a stop cut it short.

        If the run keeps a moving average of the weights, its scores are added under `average/`.
        """
        values = self._measure()
        if values is None or not self.state.average:
            return values
        with self.state.average.in_place():
            averaged = self._measure()
        if averaged is None:
            return None
        for name, value in averaged.items():
            if name.startswith(_AVERAGES_LOGS):
                values[f"average/{name}"] = value
        return values

    @cached_property
    def _validation_stream(self) -> tuple[Iterator[AudioBatch], int]:
        """This process's validation batches, repeated without end, and the number in one round.

        Forking loader processes for each validation, beside NCCL's threads, could hang.
        """
        world = self.world
        size = validation_share(self.settings, world)
        mine = range(world.rank, len(self.data["val"]), world.size)
        indices = [mine[start : start + size] for start in range(0, len(mine), size)]
        workers = min(self.settings.num_workers, len(indices) * world.local_size)
        loader = batches(self.data["val"], cycle(indices), workers, world)
        return self._loaders.enter_context(loader), len(indices)

    def _measure(self) -> dict[str, float] | None:
        """Validate the weights that the model now holds. Return None after a stop."""
        world = self.world
        started = time.perf_counter()
        stream, count = self._validation_stream
        totals = Totals()
        skipped = []
        for batch in islice(stream, count):
            if self.stop.is_due():
                break
            totals.measure(self.state, *batch.on(world.device), self._worker)
            skipped += batch.skipped
        if world.any(self.stop.is_due()):
            return None
        whole = Totals()
        for part, failed in world.gather((totals, skipped)):
            whole.merge(part)
            if self.monitors:
                self.monitors.skipped_files.record(failed)
        seconds = (time.perf_counter() - started) / max(count, 1)
        return whole.results(self.state) | {"time/val_loop": seconds}

    def _can_train(self) -> bool:
        """Return whether the model seems able to go on: it takes steps, and its output is finite.

        One skipped step may be the fault of a file. It is forgiven if there will be no other step.
        """
        is_ending = (
            self.world.any(self.stop.is_due()) or self.progress.step == self.settings.num_iters
        )
        if self._skipped_in_a_row > is_ending:
            return False

        def is_output_finite() -> bool:
            clip = self.data["val"].batch([0]).audio.to(self.world.device)
            tiers = decode_tiers(self.state, clip.nan_to_num(0, 0, 0))[1]
            return bool(tiers.isfinite().all())

        return self.world.from_main(is_output_finite)

    def _save(self, tags: list[str]) -> None:
        """Save a checkpoint under `tags`, as `latest`, and under its step if in `save_iters`.

        While the model cannot train, `latest` stays, and the checkpoint is called `stalled`.
        """
        step = self.progress.step
        folder = Path(self.settings.save_path)
        if step in self.settings.save_iters and step != self._first_step:
            tags = [*tags, milestone_tag(step)]
        self.is_latest_behind = "best" not in tags and not self._can_train()
        tags = [*tags, STALLED if self.is_latest_behind else "latest"]
        if not step and self.progress.start_scores:
            tags.append(START)

        def write() -> None:
            assert self.monitors
            self.monitors.reporter.writer.flush()
            records = record_files(self.state.config, self.monitors.record)
            save_checkpoint(folder, tags, self.state.checkpoint_files() | records)
            # Until now a resume has changed nothing, and the folder has described its checkpoint.
            if "latest" in tags and not self._is_described:
                self.describe_run()
            self.monitors.reporter.log.say(f"Saved step {step} as {', '.join(tags)}.")
            self.monitors.callbacks.on_save(step, [folder / tag for tag in tags])

        self.world.from_main(write)
        self._last_save_time = time.monotonic()
