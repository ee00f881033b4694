"""A run begins in one of three ways: from new weights, from given weights, or from a checkpoint."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import dac
import torch
from audiotools.data.transforms import VolumeNorm
from torch import Tensor

from harp_dac.coding.weights.loading import (
    Weights,
    build_codec,
    checked_codec,
    mismatch,
    read_tensors,
    read_weights,
)
from harp_dac.config import schema, sections
from harp_dac.config.checks import check_model
from harp_dac.config.resolve import Config, default_values
from harp_dac.init.causal import is_causal
from harp_dac.init.start import start_as_filterbank, start_as_transform
from harp_dac.method.groups import StageGroups, group_sizes
from harp_dac.plugins.registry import ARCHITECTURES, DISCRIMINATORS, LOSSES, TARGETS
from harp_dac.support.errors import UserError
from harp_dac.training.datasets import Excerpts
from harp_dac.training.run.guards import SkippedFiles
from harp_dac.training.step.frozen import unchanged
from harp_dac.training.step.state import (
    AVERAGE_FILE,
    Progress,
    TrainState,
    read_state,
    saved_progress,
)

DEFAULT_WARMUP = 1000
"""By default, the most steps for which a new discriminator trains before fine-tuning uses it."""
_FEWEST_FRAMES = 16  # A clip to which the quantizer is fitted has at least this many frames.

Say = Callable[[str], None]
"""A function that writes a line to the run's log."""
_Value = TypeVar("_Value")


class Start:
    """The start of a run from new weights. `FineTune` and `Resume` derive from it.

    The constructor settles the config that the user gave, and `build` then makes the models.

    Attributes:
        config: The config to train with. A subclass may put in it the sizes that its weights have.
        progress: The progress of the checkpoint that is resumed, or None.
    """

    progress: Progress | None = None

    def __init__(self, config: Config):
        self.config = config

    @property
    def is_finished(self) -> bool:
        return self.progress is not None and self.progress.has_reached(self.config.run.num_iters)

    def build(self, device: torch.device, say: Say) -> TrainState:
        """Return the new models on `device`. `say` writes any remarks to the log."""
        state = TrainState(self.config, device)
        state.progress.adversarial_from = self.config.run.disc_warmup or 0
        state.progress.needs_seeding = self.config.values["GroupQuantizer.seed_step"] is not None
        return state


class FineTune(Start):
    """The start of a new run from the generator's weights at `path`.

    Their sizes override the config's. A discriminator that is saved beside them is loaded too.

    Raises:
        UserError: If the file holds no generator, or contradicts `architecture` or a flag.
    """

    def __init__(self, config: Config, path: Path):
        self.generator = read_weights(path)
        architecture = self.generator.architecture
        if architecture == "dac" and not any("quantizer." in n for n in self.generator.tensors):
            raise UserError(f"{path}: these are not a DAC generator's weights")
        if config.run.architecture == "dac" and "architecture" not in config.flagged:
            ARCHITECTURES.find(architecture, str(path))
            config = config.updated({"architecture": architecture})
        self.generator.check_sizes()
        self._all_codebooks = self.generator.kwargs.get("n_codebooks")
        if "DAC.n_codebooks" in config.flagged:
            self.generator = _first_codebooks(self.generator, config.values["DAC.n_codebooks"])
        self.discriminator: Weights | None = None
        beside = path.absolute().parent.parent / "discriminator/weights.pth"
        if (
            _has_dacs_discriminator(config)
            and path.absolute().parent.name in (self.generator.architecture, "average")
            and beside.is_file()
        ):
            self.discriminator = read_weights(beside, dac.model.Discriminator)

        own = {key.argument: key.name for key in _architectures_keys(config)}
        found = {own.get(n, f"DAC.{n}"): value for n, value in self.generator.kwargs.items()}
        found.pop("DAC.config", None)  # The weights alone hold a config of `transformers`.
        found["Discriminator.sample_rate"] = None
        if self.generator.architecture != config.run.architecture:
            raise UserError(
                f"architecture is {config.run.architecture}, but {path} is a "
                f"{self.generator.architecture}"
            )
        # Stock DAC records its discriminator's default arguments, not those it was built with.
        if self.discriminator and self.discriminator.notes:
            found |= {f"Discriminator.{n}": value for n, value in self.discriminator.kwargs.items()}
        self.config = _with_architecture(config, found, path)
        self._asked = config
        self._kept = self._find_kept_keys()
        self.config = self.config.updated(self._kept)
        check_model(self.config)

    def build(self, device: torch.device, say: Say) -> TrainState:
        """Return the models on `device` with the given weights, and `say` what was loaded."""
        state = TrainState(self.config, device, self.generator)
        self.generator.load_into(state.generator)
        state.make_causal()
        say(f"Fine-tuning {self.generator.path}, with the architecture that it records.")
        _announce_overridden(self._asked.updated(self._kept), self.config, say)
        for name, value in self._kept.items():
            say(f"Keeping its {name}: {value}.")
        kept = self.generator.kwargs.get("n_codebooks")
        if kept != self._all_codebooks:
            say(f"Keeping the first {kept} of its {self._all_codebooks} codebooks.")
        self._continue_bands(state)
        run = self.config.run
        warmup = run.disc_warmup
        if state.discriminator and self.discriminator:
            problem = mismatch(state.discriminator.state_dict(), self.discriminator.tensors)
            if problem:
                raise UserError(
                    f"{self.discriminator.path} does not fit the Discriminator keys: {problem}. "
                    "Set them as that run did, or copy dac/weights.pth elsewhere to start a "
                    "fresh discriminator."
                )
            self.discriminator.load_into(state.discriminator)
        elif state.discriminators:
            warmup = min(DEFAULT_WARMUP, run.num_iters // 5) if warmup is None else warmup
            say(f"It has no discriminator: a fresh one warms up for {warmup} steps.")
        state.progress.adversarial_from = warmup or 0
        if warmup and run.hold_generator and state.discriminators:
            state.progress.held_until = warmup
            say(f"The generator is held still until step {warmup}.")
        return state

    def _find_kept_keys(self) -> dict[str, object]:
        """Return the keys that keep the model's groups and causal parts, unless told otherwise."""
        config = self.config
        kept: dict[str, object] = {}
        sizes = self.generator.notes.get("group_sizes")
        groups = config.arguments(sections.StageGroups)
        is_regrouped = any(groups.values()) or "StageGroups.sizes" in config.flagged
        if sizes and not is_regrouped:
            self.generator.tiers()  # This refuses sizes that do not fit the stages.
            if tuple(sizes) != group_sizes(sum(sizes)):
                kept["StageGroups.sizes"] = list(sizes)
        if "causal" not in config.flagged and config.run.architecture == "dac":
            model = self.generator.build()
            causal = [part for part in ("encoder", "decoder") if is_causal(getattr(model, part))]
            if set(causal) - set(config.run.causal):
                kept["causal"] = sorted({*causal, *config.run.causal})
        return kept

    def _continue_bands(self, state: TrainState) -> None:
        """Load the band loss's learned bands from the weights file, if they fit and are trained."""
        notes = self.generator.notes
        bands = state.harp.bands
        learned = {name: torch.tensor(values) for name, values in notes.get("bands", {}).items()}
        fits = not mismatch(bands.state_dict(), learned) and notes["n_mels"] == bands.n_mels
        if fits and bands.centres.requires_grad:
            bands.load_state_dict(learned)


class Resume(Start):
    """The start from a checkpoint, which restores the models, optimisers and progress exactly.

    `folder` is the checkpoint, such as the run's `latest`. The config may change anything but the
    tensors' shapes, and `before` is the one that the checkpoint had.

    Raises:
        UserError: If the checkpoint is not ours, has another format, or does not fit the config.
    """

    progress: Progress

    def __init__(self, config: Config, folder: Path):
        self.folder = folder
        self.saved = read_state(folder)
        self.progress = saved_progress(self.saved)
        self.before = Config(default_values() | self.saved["config"])
        check_model(config)
        was = _structure(self.before)
        now = _structure(config)
        changed = [name for name in was if name in now and was[name] != now[name]]
        if changed:
            changes = [f"{name} was {was[name]}, is {now[name]}" for name in changed]
            raise UserError(
                f"cannot resume {folder} with a changed architecture: {'; '.join(changes)}. "
                f"Its config is {folder / 'config.yml'}."
            )
        self.config = config

    def build(self, device: torch.device, say: Say) -> TrainState:
        """Return the checkpoint's state on `device`."""
        weights = read_weights(self.folder / self.config.run.architecture / "weights.pth")
        state = TrainState(self.config, device, weights)
        self._check_added_modules(state)
        weights.load_into(state.generator)
        if state.discriminator:
            read_weights(self.folder / "discriminator/weights.pth").load_into(state.discriminator)
        for name, optimizer in state.optimizers().items():
            parts = ("optimizer.pth", "scheduler.pth")
            optimizer.load({part: read_tensors(self.folder / name / part) for part in parts})
        state.restore_extras(self.saved)
        state.average.restart()
        if state.average and self.before.run.weight_average:
            tensors = read_weights(self.folder / AVERAGE_FILE).named_as(state.generator)
            state.average.restore(tensors, self.saved["averaged_steps"])
        if self.config.run.disc_warmup is not None:
            state.progress.adversarial_from = self.config.run.disc_warmup
        if state.progress.held_until:
            is_held = self.config.run.hold_generator
            state.progress.held_until = state.progress.adversarial_from if is_held else 0
        say(f"Resuming {self.folder} at step {state.progress.step}.")
        return state

    def _check_added_modules(self, state: TrainState) -> None:
        parts = state.added_modules()
        present = _flattened({name: module.state_dict() for name, module in parts.items()})
        left_out = self.saved.get("frozen", {})
        saved = _flattened(self.saved.get("added", {}))
        saved |= {name: present.get(name, torch.empty(0)) for name in _flattened(left_out)}
        problem = mismatch(present, saved)
        if problem:
            raise UserError(
                f"cannot resume {self.folder}, whose parts have other tensors: {problem}. Name "
                "the same parts (a loss may have weight 0), or use --init_from with a new "
                "--save_path."
            )
        for name, same in unchanged(parts, left_out).items():
            changed = sorted(left_out[name].keys() - same.keys())
            if changed and not self._are_keys_changed(name):
                raise UserError(
                    f"cannot resume {self.folder}: the frozen tensors of {name} are not those that "
                    f"the run had. {len(changed)} differ, such as {changed[0]}. Restore what its "
                    "builder reads, or use --init_from with a new --save_path."
                )

    def _are_keys_changed(self, module: str) -> bool:
        """Return whether the user has changed a key of `module`, such as "loss mine/distil"."""
        kind, _, name = module.partition(" ")
        kinds = {"loss": LOSSES, "target": TARGETS, "discriminator": DISCRIMINATORS}
        keys = [key.name for key in schema.keys_of(kinds[kind][name].builder)]
        given = self.config.flagged | set(self.config.files["own"] if self.config.files else ())
        was, now = self.before.values, self.config.values
        return any(key in given and was.get(key) != now.get(key) for key in keys)


def with_sizes_of_architecture(config: Config) -> Config:
    """Return `config` with the rate and codebooks of a user's model, which may ignore its keys."""
    run = config.run
    part = ARCHITECTURES[run.architecture]
    if part.is_built_in:
        return config
    kwargs = config.arguments(sections.DAC) | config.arguments(part.builder)
    groups = config.section(sections.StageGroups)
    count = max(kwargs["n_codebooks"], groups.n_groups or 1)
    sizes = groups.sizes or group_sizes(count, n_groups=groups.n_groups)
    name = f"architecture {run.architecture}"
    codec = checked_codec(build_codec(run.architecture, kwargs, sizes), name)
    found = {f"DAC.{n}": getattr(codec, n) for n in ("sample_rate", "n_codebooks", "codebook_size")}
    return _with_sizes(config, found, name)


def fit_transform(state: TrainState, data: Excerpts, skipped: SkippedFiles, say: Say) -> None:
    """Initialise the generator for `init: transform` or `init: filterbank`, in place.

    The quantizer is fitted to `init_clips` clips of the training set `data`, and `skipped` is told
    of unreadable files. If `init_clips` is 0, the quantizer is left as it is.

    The work is done on the CPU, so that every kind of device begins with the same weights.
    """
    config = state.config
    run = config.run
    audio = None
    if run.init_clips:
        say(f"Fitting a {run.init} codec to {run.init_clips} excerpts of the training data.")
        keys = {
            "train/AudioDataset.duration": max(1.0, _FEWEST_FRAMES / state.groups.frame_rate),
            # The clips get the level at which the codec is used, however training varies it.
            "train/VolumeNorm.db": config.arguments(VolumeNorm, "val")["db"],
            "train/build_transform.corrupt": [],
        }
        clips = Excerpts(config.updated(keys), "train", data.domains)
        batch = clips.batch(range(run.init_clips))
        skipped.record_reads(len(batch.paths), batch.skipped)
        audio = batch.audio
    set_first_weights(state, audio)


def set_first_weights(state: TrainState, audio: Tensor | None) -> None:
    """Set the generator's weights as `init` asks, and fit its quantizer to `audio` unless None."""
    config = state.config
    groups = state.groups
    model = build_codec(config.run.architecture, state.generator_kwargs(), groups.sizes)
    model.load_state_dict(state.generator.state_dict())
    run = config.run
    if run.init == "filterbank":
        start_as_filterbank(model, groups, audio, run.seed, run.init_in_bands, run.noise_table)
    else:
        start_as_transform(model, groups, audio, run.seed, run.init_in_bands)
    state.generator.load_state_dict(model.state_dict())
    state.make_causal()


def _flattened(parts: dict[str, dict[str, _Value]]) -> dict[str, _Value]:
    """Merge several parts' state dicts into one, whose names are `part: tensor`."""
    return {
        f"{part}: {name}": tensor
        for part, tensors in parts.items()
        for name, tensor in tensors.items()
    }


def _has_dacs_discriminator(config: Config) -> bool:
    return config.run.is_adversarial and "dac" in config.run.discriminators


def _architectures_keys(config: Config) -> list[schema.Key]:
    return schema.keys_of(ARCHITECTURES[config.run.architecture].builder)


def _with_architecture(config: Config, found: dict[str, object], source: Path) -> Config:
    """Return `config` with the values `found` in the weights `source`, such as the model's sizes.

    Raises:
        UserError: If a command-line flag contradicts one of them.
    """
    found = {name: value for name, value in found.items() if name != "DAC.quantizer_dropout"}
    for name in sorted(config.flagged - found.keys() - {"DAC.quantizer_dropout"}):
        if name.startswith("DAC."):
            raise UserError(f"--{name} does not apply to {source}, which is not a DAC")
    return _with_sizes(config, found, source)


def _with_sizes(config: Config, found: dict[str, object], source: object) -> Config:
    """Return `config` with the values `found` in `source`. Refuse a flag that contradicts one."""
    for name in sorted(config.flagged & found.keys()):
        if found[name] is not None and found[name] != config.values[name]:
            raise UserError(f"--{name} is {config.values[name]}, but {source} has {found[name]}")
    return config.updated(found)


def _announce_overridden(asked: Config, used: Config, say: Say) -> None:
    """Log each key whose value in `asked` has been replaced, in `used`, by that of the weights."""
    for name, value in used.values.items():
        wanted = asked.values.get(name)
        # Null asks for a value that follows from the others, so nothing gives way.
        if wanted is None or wanted == value:
            continue
        message = f"The weights override {name}: the config has {wanted}, and the run uses {value}."
        if name == "DAC.n_codebooks" and wanted < value and used.run.architecture == "dac":
            message += f" To keep only the first {wanted}, start with the flag --{name} {wanted}."
        say(message)


def _first_codebooks(weights: Weights, count: int) -> Weights:
    """Return a DAC's `weights` with only the first `count` stages, which is a lower bitrate.

    The weights of another architecture, or with no more stages than that, are returned unchanged.
    """
    total = weights.kwargs.get("n_codebooks", 0)
    if weights.architecture != "dac" or count >= total:
        return weights
    dropped = tuple(f"quantizer.quantizers.{stage}." for stage in range(count, total))
    tensors = {name: x for name, x in weights.tensors.items() if not name.startswith(dropped)}
    kwargs = weights.kwargs | {"n_codebooks": count}
    widths = weights.kwargs.get("codebook_dim")
    if isinstance(widths, list):
        kwargs["codebook_dim"] = widths[:count]
    # The learned bands belonged to the groups as they were.
    notes = {n: note for n, note in weights.notes.items() if n not in ("group_sizes", "bands")}
    tiers = weights.tiers()
    if count in tiers[1:] and tiers != StageGroups(group_sizes(total)).tiers:
        notes["group_sizes"] = weights.notes["group_sizes"][: tiers.index(count) + 1]
    return replace(weights, tensors=tensors, kwargs=kwargs, notes=notes)


def _structure(config: Config) -> dict[str, object]:
    """Return the settings on which the shapes of a checkpoint's tensors depend."""
    prefixes = ("DAC.", "Discriminator.") if _has_dacs_discriminator(config) else ("DAC.",)
    values = {name: v for name, v in config.values.items() if name.startswith(prefixes)}
    del values["DAC.quantizer_dropout"]
    model = config.section(sections.DAC)
    values["DAC.latent_dim"] = model.latent_dim or model.encoder_dim * 2 ** len(model.encoder_rates)
    if _has_dacs_discriminator(config):
        values["Discriminator.sample_rate"] = (
            values["Discriminator.sample_rate"] or model.sample_rate
        )
    sizes = group_sizes(model.n_codebooks, **config.arguments(sections.StageGroups))
    scopes = ("generator", "discriminator")
    return values | {
        "StageGroups.sizes": list(sizes),
        **{n: config.values[n] for n in ("architecture", "HarpLoss.n_mels", "HarpLoss.band_shape")},
        "AdamW.amsgrad": [config.section(sections.AdamW, scope).amsgrad for scope in scopes],
        "having a discriminator (adversarial lambdas)": config.run.is_adversarial,
        "causal": sorted(set(config.run.causal)),
        "discriminators": config.run.discriminators,
    }
