"""Run a training: lock its folder, find the data, build the models, and run the loop."""

import math
from contextlib import ExitStack
from pathlib import Path

from harp_dac.coding.weights.loading import find_weights
from harp_dac.config.records import Change, RunRecord, describe
from harp_dac.config.resolve import Config
from harp_dac.config.sections import EXECUTION_KEYS
from harp_dac.evaluation.metrics.perceptual import check_installed
from harp_dac.plugins.callbacks import Callbacks
from harp_dac.plugins.registry import CALLBACKS
from harp_dac.support.devices import out_of_memory
from harp_dac.support.errors import UserError
from harp_dac.support.stuck import watching_reads
from harp_dac.training.collection import Listing, listing_of, probe_sample, read_data
from harp_dac.training.datasets import Excerpts
from harp_dac.training.distributed.signals import StopRequest, handling_stop_signals
from harp_dac.training.distributed.world import World
from harp_dac.training.history import VALIDATION_FILES, is_validated_alike, record_start
from harp_dac.training.loop import Loop, Monitors
from harp_dac.training.run.baseline import find_harms
from harp_dac.training.run.checkpoints import START, set_aside
from harp_dac.training.run.folder import find_later_checkpoints, lock_run_folder
from harp_dac.training.run.guards import (
    DIVERGED_ADVICE,
    MODEL_ADVICE,
    VALIDATION_ADVICE,
    BadSteps,
    SkippedFiles,
    read_timeout,
)
from harp_dac.training.run.reporting import Log, reporting
from harp_dac.training.run.roundtrip import stock_roundtrip
from harp_dac.training.run.tables import save_table
from harp_dac.training.start import FineTune, Resume, Say, Start, fit_transform
from harp_dac.training.step.state import Progress, TrainState


def train(config: Config, world: World) -> TrainState:
    """Train until the last step, a stop signal or the time limit. Every process calls this.

    Raises:
        UserError: If the config, the data or the run's folder is unusable.
    """
    run = config.run
    folder = Path(run.save_path)
    log = Log(folder)
    stop = StopRequest(world.started + 60 * (run.max_minutes or math.inf))

    def say(message: str) -> None:
        if world.is_main:
            log.say(message)

    for metric in run.val_metrics:
        check_installed(metric)
    with ExitStack() as stack:
        stack.enter_context(watching_reads(read_timeout(run)))
        checkpoint = world.from_main(lambda: stack.enter_context(lock_run_folder(run)))
        start = choose_start(config, checkpoint, world)
        config = start.config
        run = config.run
        stack.enter_context(config.bound())
        skipped_files = SkippedFiles(folder, run.max_skipped, say)
        listing, record = world.from_main(lambda: _checked_listing(start, skipped_files, say))
        if start.is_finished:
            state = start.build(world.device, lambda _: None)
            if world.is_main:
                print(
                    f"Nothing is left to train, and no file is changed: {checkpoint} is at step "
                    f"{state.progress.step}, and num_iters is {run.num_iters}."
                )
            return state
        data = {
            scope: Excerpts(config, scope, domains) for scope, domains in listing.domains.items()
        }
        for note in dict.fromkeys(data["train"].notes + data["val"].notes):
            say(note)
        data["val"].batch([0])  # A transform with bad arguments fails here, before any model.
        with out_of_memory(MODEL_ADVICE):
            state = start.build(world.device, say)
        before = start.before if isinstance(start, Resume) else config
        start = Start(config)  # This frees the old one's copy of the weights.
        if checkpoint is None and run.starts_as_transform:
            world.from_main(lambda: fit_transform(state, data["train"], skipped_files, say))
        state.copy_from_main(world)
        state.measure_outer_layers()  # This refuses unfit weights before anything is logged.
        if checkpoint is None:
            state.average.restart()

        progress = state.progress
        moved: list[str] = []
        is_comparable = True
        if checkpoint is not None:
            changes = record.changes[len(RunRecord.load(checkpoint).changes) :]
            _announce(changes, config, say)
            is_comparable = is_validated_alike(before, config)
            is_comparable &= all(change["key"] != VALIDATION_FILES for change in changes)
            moved = world.from_main(
                lambda: _make_room(state, checkpoint, record, is_comparable, say)
            )
        if "best" in moved:
            progress.best_mel = math.inf
        has_start = world.from_main((folder / START).is_dir)
        if not is_comparable or ("best" in moved and has_start):
            progress.start_scores = {}  # The loop measures them again.
        progress.data_digest = listing.digest()
        say(_summary(state, listing, world))

        monitors = None
        if world.is_main:
            reporter = stack.enter_context(reporting(state, log))
            callbacks = Callbacks(state.build(CALLBACKS, run.callbacks))
            stack.callback(callbacks.on_end)
            bad_steps = BadSteps(run.max_bad_steps, say)
            monitors = Monitors(reporter, skipped_files, bad_steps, callbacks, record)
        # Outside a step, it is validation that takes the most memory.
        with handling_stop_signals(stop.note), out_of_memory(VALIDATION_ADVICE):
            loop = Loop(state, world, data, monitors, stop)
            if checkpoint is None:
                world.from_main(loop.describe_run)
            is_validated = progress.validated_step == progress.step
            loop.run(bool(moved), "best" in moved and is_validated and is_comparable)

    if len(skipped_files):
        say(f"{len(skipped_files)} files were skipped: see {skipped_files.path}")
    if progress.skipped_steps:
        say(f"{progress.skipped_steps} steps were skipped as non-finite.")
    if progress.overflowed_steps:
        say(
            f"fp16 skipped {progress.overflowed_steps} steps while it searched for its loss "
            "scale, which is normal."
        )
    if not state.is_finished:
        cause = "max_minutes" if world.any(stop.is_out_of_time) else "a signal"
        say(f"Stopped by {cause} at step {progress.step}. Continue with --resume {folder}")
        return state
    if loop.is_latest_behind:
        world.fail(UserError(f"the run ended with a model that cannot train. {DIVERGED_ADVICE}"))
    weights = folder / "latest" / run.architecture / "weights.pth"
    say(f"Finished at step {progress.step}. The model is {weights}")
    if progress.start_scores:
        say(_verdict(progress, folder))
    if run.roundtrip and world.is_main:
        stock_roundtrip(folder, data["val"].batch([0]).audio, state.groups, say)
    return state


def choose_start(config: Config, checkpoint: Path | None, world: World) -> Start:
    """Return the `Start` that builds the models: from a checkpoint, from `init_from`, or new.

    Every process must call this.
    """
    source = config.run.init_from
    if checkpoint is not None:

        def check() -> None:
            Resume(config, checkpoint)

        world.from_main(check)  # Rank 0 tries first, so that an error is printed only once.
        return Resume(config, checkpoint)
    if source is not None:
        # Rank 0 downloads a released model first; the others then find it in the cache.
        world.from_main(lambda: find_weights(source))
        return FineTune(config, find_weights(source))
    return Start(config)


def _checked_listing(
    start: Start, skipped_files: SkippedFiles, say: Say
) -> tuple[Listing, RunRecord]:
    """List the run's files, try to read a sample of each domain, and record them in its folder.

    Unreadable files go to `skipped_files`, which raises `UserError` if they are too many.
    """
    folder = Path(start.config.run.save_path)
    collections, sources = read_data(start.config, folder if start.progress else None)
    listing = listing_of(collections, sources)
    record = record_start(start, listing)
    if start.is_finished:
        return listing, record
    for note in listing.notes:
        say(note)
    skipped_files.record(listing.skipped)
    for domains in listing.domains.values():
        for files in domains:
            skipped_files.record_sample(*probe_sample(files))
    save_table(folder, list(collections.values()), is_new_run=start.progress is None)
    return listing, record


def _announce(changes: list[Change], config: Config, say: Say) -> None:
    """Log what this resume has changed, and where it does not follow a shipped config."""
    for change in changes:
        say(f"Changed since the checkpoint: {describe(change)}")
    given = config.files["shipped"] | config.files["own"] if config.files else {}
    values = config.flat_values()
    kept = [name for name in values if given.get(name, values[name]) != values[name]]
    if kept := sorted(set(kept) - config.flagged - EXECUTION_KEYS - {"imports"}):
        say(f"The run keeps its own {', '.join(kept)}. Flags would change them.")


def _make_room(
    state: TrainState, checkpoint: Path, record: RunRecord, is_comparable: bool, say: Say
) -> list[str]:
    """Set aside the checkpoints that going on from `checkpoint` could overwrite, and return them.

    `best` is among them if its score `is_comparable` no longer. A step back is added to `record`.
    """
    run, step = state.config.run, state.progress.step
    folder = Path(run.save_path)
    tags = find_later_checkpoints(folder, checkpoint, step)
    if not is_comparable and (folder / "best").is_dir():
        say("The validation has changed, so best starts afresh.")
        tags = sorted({*tags, "best"})
    if tags:
        place = set_aside(folder, [*tags, "logs"] if "latest" in tags else tags)
        say(f"Kept {', '.join(tags)} in {place}.")
        if "latest" in tags:
            left = str(place.relative_to(folder) / "latest")
            record.changes.append(Change(step=step, key="tag", before=left, after=run.tag))
    return tags


def _verdict(progress: Progress, folder: Path) -> str:
    """Return the closing message of a fine-tuning run."""
    history = progress.history
    harms = find_harms(progress.start_scores, progress.last_scores)
    text = "It is not clearly worse than its start by any measure of the validation."
    if harms:
        text = f"Warning: it is WORSE than its start in {', '.join(harms)}."
    if progress.best_mel == progress.start_scores["mel/loss"]:
        return f"{text} No checkpoint has beaten the start, so {folder / 'best'} is the start."
    steps = dict(zip(history["mel/loss"], history["step"], strict=True))
    step = steps.get(progress.best_mel)
    return f"{text} {folder / 'best'} is step {step:.0f}." if harms and step else text


def _summary(state: TrainState, listing: Listing, world: World) -> str:
    """Return the line that describes the run in its log."""
    run = state.config.run
    groups = state.groups
    size = sum(parameter.numel() for parameter in state.generator.parameters())
    rates = ", ".join(f"{bits / 1000:.1f}" for bits in groups.bitrates)
    return (
        f"{_method_name(state)}, "
        f"{size / 1e6:.2f}M parameters, "
        f"{'with' if state.discriminators else 'no'} discriminator. "
        f"Tiers of {', '.join(map(str, groups.tiers))} codebooks: {rates} kbps. "
        f"{listing.count('train')} training and {listing.count('val')} validation files. "
        f"Batch {run.batch_size} on {world.size} x {world.device.type}, {run.number_format}."
    )


def _method_name(state: TrainState) -> str:
    """Name what the run trains, so that one half of HARP is not taken for HARP or its baseline."""
    run = state.config.run
    drops_groups = state.quantizer.dropout > 0 and state.quantizer.dropout_unit != "stage"
    if run.has_band_loss:
        return "HARP" if drops_groups else "HARP without group dropout"
    name = {"mimi": "Mimi", "encodec": "EnCodec"}.get(run.architecture, run.architecture.upper())
    return f"{name} with group dropout" if drops_groups else name
