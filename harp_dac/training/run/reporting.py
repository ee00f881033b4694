"""Report on a run from rank 0: to the terminal, to log.txt and to TensorBoard.

A `Background` thread writes the log's lines, so that a slow disk does not hold up a step.
"""

import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import torch
from audiotools.ml.decorators import Tracker
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from rich.text import Text
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from harp_dac.config.records import Change, describe
from harp_dac.config.sections import PLACE_KEYS
from harp_dac.method.measures import increments
from harp_dac.plugins.registry import LOSSES
from harp_dac.report.plots import bands_figure, increments_figure
from harp_dac.support.outputs import replacing
from harp_dac.support.text import printable
from harp_dac.training.run.baseline import changes_since, describe_changes
from harp_dac.training.run.validation import decode_tiers
from harp_dac.training.step.state import TrainState

# These values are shown live in a terminal. The rest would not fit on one screen.
_HEADLINES = ("loss", "mel/loss", "band/loss", "adv/gen_loss", "adv/disc_loss", "time/train_loop")
_SECONDS_BETWEEN_LINES = 20
# This is TensorBoard's Custom Scalars page. A chart's lines are the tags that match its pattern.
_OVERVIEW = {
    "Quality by tier": {"SI-SDR (dB)": r"si_sdr/tier_\d+", "Mel distance": r"mel/tier_\d+"},
    "Frequency order": {
        "Measured centroids": r"centroid/group_\d+",
        "Band centres (Hz)": r"band_centre_hz/group_\d+",
    },
    "Codebooks": {
        "Share of entries used": r"codebook_usage/stage_\d+",
        "Entropy (bits)": r"codebook_entropy/stage_\d+",
        "Commitment loss": "vq/commitment_loss",
    },
}


class Background:
    """A queue of jobs that run in order on one background thread.

    If a job raises an exception, a later call of `do`, `wait` or `close` raises it again.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._jobs: deque[Future[object]] = deque()

    def do(self, job: Callable[[], object]) -> None:
        """Queue `job` and return at once. If an earlier job has failed, raise its error instead."""
        while self._jobs and self._jobs[0].done():
            self._jobs.popleft().result()
        self._jobs.append(self._thread.submit(job))

    def wait(self) -> None:
        """Wait until all queued jobs are done, and raise the first error among them."""
        while self._jobs:
            self._jobs.popleft().result()

    def close(self) -> None:
        """Finish the queued jobs, end the thread, and raise the first error among them."""
        self._thread.shutdown()
        self.wait()


class Log:
    """The run's log, whose lines go to the terminal and to log.txt in `folder`.

    Attributes:
        show: The function that puts a line on the terminal.
        do: The function that runs each write. It does so at once, except within `reporting`, where
            it hands the write to a background thread.
    """

    def __init__(self, folder: Path):
        self.path = folder / "log.txt"
        self.show: Callable[[str], None] = lambda line: print(line, flush=True)
        self.do: Callable[[Callable[[], object]], object] = lambda job: job()

    def say(self, message: str) -> None:
        """Write `message` as a line, after the date and time."""
        line = f"[{time.strftime('%Y-%m-%d %H:%M:%S')}] {printable(message)}"
        self.do(partial(self._write, line))

    def _write(self, line: str) -> None:
        self.show(line)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")


class _Pace:
    """The mean time that a step has taken."""

    def __init__(self) -> None:
        self.steps = 0
        self.seconds = 0.0

    def add(self, steps: int, seconds_per_step: float) -> None:
        self.steps += steps
        self.seconds += steps * seconds_per_step

    @property
    def seconds_per_step(self) -> float:
        return self.seconds / max(self.steps, 1)


class Reporter:
    """The writer of a run's losses, validations and audio samples to TensorBoard and to its log."""

    def __init__(self, state: TrainState, log: Log, writer: SummaryWriter):
        self.state = state
        self.log = log
        self.writer = writer
        self.tracker = Tracker()
        steps = state.config.run.num_iters
        track = self.tracker.track("train", steps, state.progress.step, ddp_active=False)
        self._track = track(_named("train_loop"))
        self._last_line = -float("inf")
        self._step = state.progress.step
        self._since_line = _Pace()
        self._since_start = _Pace()
        self._wrote_originals = False

    def training_step(self, step: int, values: dict[str, float]) -> None:
        """Write the training scalars `values` of `step` to TensorBoard and to the live display."""
        self._scalars(step, "train", values)
        if sys.stdout.isatty():
            self._track({name: values[name] for name in _HEADLINES if name in values})

    def progress(self, step: int, values: dict[str, float], seconds_per_step: float) -> None:
        """Log a line of progress, but at most every 20 seconds, so that a long log stays readable.

        `values` are the training scalars of `step`. `seconds_per_step` is the mean time of the
        steps since the last call.
        """
        total = self.state.config.run.num_iters
        self._since_line.add(step - self._step, seconds_per_step)
        self._since_start.add(step - self._step, seconds_per_step)
        self._step = step
        if time.monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES or step == total:
            self._last_line = time.monotonic()
            losses = "  ".join(f"{n} {values[n]:.4g}" for n in _HEADLINES[:-1] if n in values)
            pace = self._since_line.seconds_per_step
            self._since_line = _Pace()
            left = timedelta(seconds=round((total - step) * self._since_start.seconds_per_step))
            self.log.say(f"step {step}/{total}  {losses}  {pace:.2f} s/step  {left} left")

    def validation(self, step: int, values: dict[str, float]) -> None:
        """Write the validation scalars `values` of `step` to TensorBoard, and log a summary."""
        start = self.state.progress.start_scores if step else {}
        changes = {n: x for n, x in changes_since(start, values).items() if not math.isnan(x)}
        self._scalars(step, "val", values | changes | self._scores(values))
        self.tracker.metrics["train"]["mean"].clear()

        def row(prefix: str, form: str, first: int = 1) -> str:
            names = [f"{prefix}_{first + n}" for n in range(len(self.state.groups))]
            return " ".join(format(values[name], form) if name in values else "-" for name in names)

        if self.state.progress.is_quantized:
            usage = min(values[name] for name in values if name.startswith("codebook_usage"))
            codes = f"centroids {row('centroid/group', '.2f', 0)}  least-used codebook {usage:.0%}"
        else:
            codes = "not yet quantized"
        metrics = self.state.config.run.val_metrics
        added = "".join(f"{name.upper()} {row(f'{name}/tier', '.3f')}  " for name in metrics)
        self.log.say(
            f"validation {step}  SI-SDR by tier {row('si_sdr/tier', '.2f')} dB  "
            f"mel {row('mel/tier', '.3f')}  {added}{codes}"
        )
        if start:
            self.log.say(f"against the start:  {describe_changes(start, values)}")

    @torch.no_grad()
    def samples(self, step: int, clips: list[Tensor]) -> None:
        """Decode `clips`, each [1, 1, samples], at every tier, and write them to TensorBoard.

        Beside the audio of `step` go spectrograms of each group's increment, and a plot of the band
        loss's bands. The originals are written by the first call only.
        """
        harp = self.state.harp
        rate = self.state.groups.sample_rate
        for index, clip in enumerate(clips):
            clip, tiers, _ = decode_tiers(self.state, clip)
            sounds = {f"tier_{n + 1}": tier for n, tier in enumerate(tiers)} | {"recons": tiers[-1]}
            if not self._wrote_originals:
                sounds["signal"] = clip
            for name, sound in sounds.items():
                samples = sound.flatten().nan_to_num().clamp(-1, 1).cpu()
                self.writer.add_audio(f"{name}/sample_{index}.wav", samples, step, rate)
            powers = harp.mel(torch.cat([clip[None], increments(tiers)])).nan_to_num().cpu().numpy()
            self._figure(f"increments/sample_{index}", increments_figure(powers, harp.mel), step)
        self._figure("bands/weights", bands_figure(harp.bands().cpu().numpy(), harp.mel), step)
        self._wrote_originals = True

    def describe(self, changes: list[Change]) -> None:
        """Write the config, the `changes` that led to it, and custom charts to TensorBoard."""
        state = self.state
        self.writer.add_custom_scalars(
            {
                heading: {title: ["Multiline", [f"^{tags}/val$"]] for title, tags in charts.items()}
                for heading, charts in _OVERVIEW.items()
            }
        )
        values = {f"lambdas.{name}": 0.0 for name in LOSSES} | state.config.flat_values()
        for name in PLACE_KEYS:  # They would always take some of the few columns.
            del values[name]
        history = [f"at step {change['step']}, {describe(change)}" for change in changes]
        values["changes"] = "; ".join(history)
        if values["repeat"] is not None:
            del values["seed"], values["train/AudioLoader.shuffle_state"]
        plain = {
            name: value if isinstance(value, int | float) else printable(str(value))
            for name, value in values.items()
        }
        # Only without a description of the experiment does TensorBoard compare the runs' keys.
        _, session, _ = hparams(plain, {})
        # TensorBoard shows a run's first record of this kind, so it has a file that sorts first.
        with replacing(Path(self.writer.log_dir) / "events.out.tfevents.0.hparams") as file:
            for content in {"file_version": "brain.Event:2"}, {"summary": session}:
                RecordWriter(file).write(
                    Event(wall_time=time.time(), **content).SerializeToString()
                )
        lines = [*(f"# {line}" for line in history), *state.config.to_yaml().splitlines()]
        indented = "".join(f"    {printable(line)}\n" for line in lines)
        self.writer.add_text("config", indented, state.progress.step)

    def _scores(self, values: dict[str, float]) -> dict[str, float]:
        """Return the main validation `values` under the names that the HParams tab shows.

        It shows the first five of all tags, and sorts capitals first.
        """
        last = len(self.state.groups)
        scores = {}
        for metric in ("mel", "si_sdr"):
            for title, tier in (("full", last), ("tier_1", 1)):
                scores[f"Score/{metric}_{title}"] = values.get(f"{metric}/tier_{tier}", math.nan)
        centroids = [values.get(f"centroid/group_{group}", math.nan) for group in (0, last - 1)]
        scores["Score/span"] = centroids[1] - centroids[0]
        return {name: value for name, value in scores.items() if not math.isnan(value)}

    def _scalars(self, step: int, label: str, values: dict[str, float]) -> None:
        """Write all scalars as one event, since TensorBoard opens its file anew for each event."""
        scalars = [Summary.Value(tag=f"{n}/{label}", simple_value=v) for n, v in values.items()]
        self.writer._get_file_writer().add_summary(Summary(value=scalars), step)

    def _figure(self, tag: str, figure: Figure, step: int) -> None:
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        self.writer.add_image(
            tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC"
        )


@contextmanager
def reporting(state: TrainState, log: Log) -> Iterator[Reporter]:
    """Yield the `Reporter` of `state`. Within the context, `log` writes in the background."""
    # TensorBoard drops what an earlier attempt logged from `purge_step` on. It takes the first
    # such mark in a folder as the run's start, so a fresh run must write one too.
    step = state.progress.step
    purge_step = step + 1 if step else 0
    # A `max_queue` of 0 means no limit, so that a slow disk never blocks a step.
    writer = SummaryWriter(str(log.path.parent / "logs"), purge_step=purge_step, max_queue=0)
    reporter = Reporter(state, log, writer)
    plain_show = log.show
    plain_do = log.do
    background = Background()
    log.do = background.do
    live = reporter.tracker.live if sys.stdout.isatty() else nullcontext()
    if sys.stdout.isatty():
        log.show = lambda line: reporter.tracker.consoles[0].print(Text(line), soft_wrap=True)
    try:
        with live, closing(background):
            yield reporter
    finally:
        log.show = plain_show
        log.do = plain_do
        writer.close()


def _named(name: str) -> Callable[[dict[str, float]], dict[str, float]]:
    """Return the identity function under `name`, which the tracker shows as its heading."""

    def identity(values: dict[str, float]) -> dict[str, float]:
        return values

    identity.__name__ = name
    return identity
