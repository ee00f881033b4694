"""`TrainState` holds everything that a run learns or counts, and lays out its checkpoints."""

import math
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NotRequired, TypedDict, TypeVar, cast

import dac
import torch
from torch import Tensor, nn

from harp_dac.coding.weights.loading import (
    Weights,
    build_codec,
    checked_codec,
    read_tensors,
    weights_content,
)
from harp_dac.config import sections
from harp_dac.config.resolve import Config
from harp_dac.families.protocols import implements
from harp_dac.harp_loss import HarpLoss
from harp_dac.init.causal import future_taps, layers_that_look_ahead, make_causal
from harp_dac.method.groups import StageGroups, group_sizes
from harp_dac.method.quantizer import GroupQuantizer
from harp_dac.plugins.registry import ARCHITECTURES, DISCRIMINATORS, LOSSES, TARGETS, Registry
from harp_dac.protocols import IncrementLoss, Loss, TargetForTiers
from harp_dac.support.errors import UserError
from harp_dac.support.versions import __version__
from harp_dac.training.distributed.world import World
from harp_dac.training.step.adversary import Discriminators, discriminator_kwargs
from harp_dac.training.step.average import WeightAverage
from harp_dac.training.step.frozen import Checksums, frozen_checksums, unchanged
from harp_dac.training.step.inner import FixedFilterbanks, outer_layers
from harp_dac.training.step.losses import SignalLoss
from harp_dac.training.step.optimizer import LossScale, Optimizer, rate_factors

FORMAT_VERSION = 1
"""The version of the checkpoint format. A resume refuses any other."""
STATE_FILE = "harp/state.pth"
"""The file in a checkpoint that holds a `SavedState`."""
AVERAGE_FILE = "average/weights.pth"
"""The file in a checkpoint that holds the moving average of the generator's weights."""

_Built = TypeVar("_Built")


@dataclass
class Progress:
    """The counters of a run. Checkpoints store them under these names.

    Attributes:
        step: The number of steps done, skipped ones included.
        examples: The number of training examples used, which is the position in the data.
        validated_step: The step of the last complete validation.
        best_mel: The validation mel loss of the checkpoint `best`.
        skipped_steps: The number of steps skipped for a non-finite loss or gradient.
        adversarial_from: The step at which the discriminator's warm-up ends. Before it, the
            generator's adversarial losses have weight 0.
        needs_seeding: Whether the codebooks are still to be initialised from data, at the step
            `GroupQuantizer.seed_step`.
        data_digest: The hash of the list of training files.
        history: The values of each validation metric over the run, and their steps under "step".
        overflowed_steps: The number of steps skipped only because fp16's loss scale was too high.
        held_until: The step before which the generator is not updated.
        start_scores: The validation of the weights of `init_from`, or nothing.
    """

    step: int = 0
    examples: int = 0
    validated_step: int = 0
    best_mel: float = math.inf
    skipped_steps: int = 0
    adversarial_from: int = 0
    needs_seeding: bool = False
    data_digest: str = ""
    history: dict[str, list[float]] = field(default_factory=dict)
    overflowed_steps: int = 0
    held_until: int = 0
    start_scores: dict[str, float] = field(default_factory=dict)

    @property
    def is_quantized(self) -> bool:
        """Whether the quantizer is in use. Until then, the model trains as a plain autoencoder."""
        return not self.needs_seeding

    @property
    def last_scores(self) -> dict[str, float]:
        """The values of the last validation, by name."""
        return {name: values[-1] for name, values in self.history.items()}

    def has_reached(self, last: int) -> bool:
        """Return whether the step `last` is done, with the validation that ends a run there."""
        return self.step > last or self.step == last == self.validated_step


class SavedState(TypedDict):
    """The content of `STATE_FILE`: what a resume needs beyond the files that DAC writes too.

    Attributes:
        format_version: The `FORMAT_VERSION` that wrote it.
        config: The config's values by key.
        progress: The fields of `Progress`.
        quantizer: The state dict of the `GroupQuantizer`.
        harp: The state dict of the `HarpLoss`.
        loss_scale: The state dict of the `LossScale`.
        added: The state dict of each of `TrainState.added_modules`. The first release has none.
        frozen: The checksums of the tensors that `added` leaves out. Earlier releases have none.
        averaged_steps: The `count` of the `WeightAverage`. The first release has none.
    """

    format_version: int
    config: dict[str, Any]
    progress: dict[str, Any]
    quantizer: dict[str, Tensor]
    harp: dict[str, Tensor]
    loss_scale: dict[str, Tensor]
    added: NotRequired[dict[str, dict[str, Tensor]]]
    frozen: NotRequired[Checksums]
    averaged_steps: NotRequired[Tensor]


def read_state(checkpoint: Path) -> SavedState:
    """Return the content of `STATE_FILE` in the folder `checkpoint`.

    Raises:
        UserError: If the checkpoint is not ours, is damaged, or has another format.
    """
    if not (checkpoint / STATE_FILE).is_file():
        raise UserError(
            f"{checkpoint} has no {STATE_FILE}, so it cannot be resumed exactly. If stock DAC "
            f"wrote it, use --init_from {checkpoint} with a new --save_path."
        )
    saved = read_tensors(checkpoint / STATE_FILE)
    version = saved.get("format_version") if isinstance(saved, dict) else None
    if version != FORMAT_VERSION:
        raise UserError(
            f"{checkpoint}: checkpoint format {version}, but this harp-dac reads format "
            f"{FORMAT_VERSION}. Upgrade harp-dac."
        )
    return cast(SavedState, saved)


def saved_progress(saved: SavedState) -> Progress:
    """Return the progress that the checkpoint's `saved` state records."""
    fields = dict(saved["progress"])
    fields.pop("listing_rules", None)  # Some releases stored this, and nothing reads it.
    return Progress(**fields)


class TrainState:
    """A run's models, losses, optimisers and progress, as they are before any weights are loaded.

    Building one seeds torch's global generator with the run's seed. `start` is the weights that
    will be loaded, if any. They give the model those arguments that are no config keys.

    Attributes:
        progress: The run's counters.
        generator: The model: a `dac.DAC`, or whatever the `architecture` builds.
        codec: The interface through which it is run.
        groups: Its groups of stages.
        quantizer: The `GroupQuantizer` that runs its stages.
        discriminators: The discriminators, of which there are none without adversarial weights.
        losses: The registered losses in use, each under its first name.
        targets: The registered targets, in the order in which they apply.
        optimizer_g: The optimiser of the generator, and of the losses' own parameters.
        optimizer_d: The optimiser of the discriminators, or None.
        loss_scale: fp16's loss scale.
        average: The moving average of the generator's weights.
        frozen: The checksums of the frozen tensors of `added_modules`, as they were built.
    """

    def __init__(self, config: Config, device: torch.device, start: Weights | None = None):
        run = config.run
        self.config = config
        self.device = device
        self.progress = Progress()
        self._start_kwargs = start.kwargs if start else None
        self._origin = start.notes.get("origin") if start else None

        torch.manual_seed(run.seed)
        kwargs = self.generator_kwargs()
        sizes = group_sizes(
            config.values["DAC.n_codebooks"], **config.arguments(sections.StageGroups)
        )
        self.generator = build_codec(run.architecture, kwargs, sizes).to(device)
        self.codec = checked_codec(self.generator, f"architecture {run.architecture}")
        self.groups = replace(StageGroups.for_model(self.codec, sizes), edges=run.band_edges)
        self.discriminators = self._build_discriminators()
        self.losses = self._build_losses()
        self._check_losses_on_increments()
        self.targets = self.build(TARGETS, run.target_names)
        self.quantizer = self._build_quantizer()
        self.loss_scale = LossScale(run.number_format == "fp16").to(device)
        self.make_causal()
        self.average = WeightAverage(self.generator, run.weight_average)

        self._filterbanks: FixedFilterbanks | None = None
        self.frozen = frozen_checksums(self.added_modules())
        self._freeze()
        self.optimizer_g = self._generators_optimizer()
        self.optimizer_d = None
        if self.discriminators:
            parameters = self.discriminators.parameters()
            self.optimizer_d = self._optimizer("discriminator", run.grad_clip_d, parameters, [], {})

    @property
    def is_finished(self) -> bool:
        return self.progress.has_reached(self.config.run.num_iters)

    @property
    def discriminator(self) -> dac.model.Discriminator | None:
        """DAC's own discriminator, if the run has it."""
        return self.discriminators.by_name.get("dac")

    @property
    def harp(self) -> HarpLoss:
        """The band loss. Its decoder passes serve every loss on increments, so every run has it."""
        return cast(HarpLoss, self.losses[sections.BAND_LOSS])

    @property
    def increment_losses(self) -> dict[str, IncrementLoss]:
        """Those of `losses` that score each group's increment."""
        return {name: loss for name, loss in self.losses.items() if implements(loss, IncrementLoss)}

    @property
    def batch_losses(self) -> dict[str, Loss]:
        """Those of `losses` that are called with a `Batch`."""
        others = self.increment_losses
        return {name: cast(Loss, loss) for name, loss in self.losses.items() if name not in others}

    @property
    def supervises_groups(self) -> bool:
        """Whether any loss on increments has a weight, be it ours or a user's."""
        return any(self.config.run.lambdas.get(name) for name in self.increment_losses)

    @property
    def reconstruction_losses(self) -> dict[str, nn.Module]:
        """DAC's mel, STFT and waveform losses by name. Each takes two `AudioSignal`s."""
        return {n: loss.between for n, loss in self.losses.items() if isinstance(loss, SignalLoss)}

    @property
    def fuses_snake(self) -> bool:
        """Whether Snake runs as one kernel: as the `compile` key says, or else on a GPU."""
        asked = self.config.run.compile
        return self.device.type != "cpu" if asked is None else asked

    def skipping_outer_layers(self) -> AbstractContextManager[None]:
        """Return a context in which matrices replace the outer layers, if `inner_only` is set."""
        if self._filterbanks is None:
            self.measure_outer_layers()
        return self._filterbanks.in_place() if self._filterbanks else nullcontext()

    def make_causal(self) -> None:
        """Zero the future taps of the parts that `causal` names. Call it once they are loaded."""
        for part in self.config.run.causal:
            make_causal(getattr(self.generator, part))

    def hold_causal(self) -> None:
        """Zero those taps' gradients, so that the optimiser and the average leave them at zero."""
        for part in self.config.run.causal:
            for layer in layers_that_look_ahead(getattr(self.generator, part)):
                gradient = layer.get_parameter("weight_v").grad
                if gradient is not None:
                    future_taps(gradient).zero_()

    def measure_outer_layers(self) -> None:
        """If `inner_only` is set, compute and keep the matrices that replace the outer layers.

        Call this once their weights are final. It raises `UserError` if they are not a filterbank.
        """
        if self.config.run.inner_only:
            self._filterbanks = FixedFilterbanks(self.generator)

    def build(
        self, kind: Registry[_Built | None], names: Iterable[str], **more: object
    ) -> dict[str, _Built]:
        """Build registered parts, and move those that are modules to the device.

        `more` offers further values for the builders' arguments. The parts are returned by name,
        without those whose builder returned None.
        """
        context = {
            "groups": self.groups,
            "sample_rate": self.groups.sample_rate,
            "latent_dim": self.codec.latent_dim,
        }
        parts = {}
        for name in dict.fromkeys(names):
            part = self.config.build(kind[name], "", **context, **more)
            if isinstance(part, nn.Module):
                part = part.to(self.device)
            if part is not None:
                parts[name] = part
        return parts

    def added_modules(self) -> dict[str, nn.Module]:
        """Return the registered parts that have tensors, by names such as "loss mine/distil".

        The band loss and DAC's discriminator are left out, since a checkpoint has places for them.
        """
        kinds: dict[str, Mapping[str, object]] = {
            "loss": self.losses,
            "target": self.targets,
            "discriminator": self.discriminators.by_name,
        }
        return {
            f"{kind} {name}": part
            for kind, parts in kinds.items()
            for name, part in parts.items()
            if isinstance(part, nn.Module)
            and part not in (self.harp, self.discriminator)
            and part.state_dict()
        }

    def parameters(self) -> list[nn.Parameter]:
        """Return the parameters of the generator, the discriminator and the added modules."""
        modules = [self.generator, self.discriminator, *self.added_modules().values()]
        return [p for module in modules if module is not None for p in module.parameters()]

    def copy_from_main(self, world: World) -> None:
        """Give every process rank 0's `parameters`, but for frozen ones that all built alike."""
        if any(theirs != self.frozen for theirs in world.gather(self.frozen)):
            self.frozen = {}  # Their builder does not repeat itself, so they must be saved too.
        parts = self.added_modules()
        alike = {
            id(tensor)
            for name, checksums in self.frozen.items()
            for own, tensor in parts[name].state_dict(keep_vars=True).items()
            if own in checksums
        }
        world.copy_from_main([p for p in self.parameters() if id(p) not in alike])

    def checkpoint_files(self) -> dict[str, object]:
        """Return the content of each file of a checkpoint, by its path within the checkpoint.

        The layout is DAC's, with `STATE_FILE` and `AVERAGE_FILE` added.
        """
        bands = {}
        if self.harp.weight > 0 and self.harp.bands.centres.requires_grad:
            bands = {name: tensor.tolist() for name, tensor in self.harp.bands.state_dict().items()}
        notes = {
            "version": __version__,
            "step": self.progress.step,
            "group_sizes": list(self.groups.sizes),
            "n_mels": self.harp.mel.n_mels,
            "bands": bands,
        }
        if self._origin:
            notes["origin"] = self._origin
        parts = self.added_modules()
        added = {name: part.state_dict() for name, part in parts.items()}
        left_out = unchanged(parts, self.frozen)
        for name, checksums in left_out.items():
            for own in checksums:
                del added[name][own]
        saved: SavedState = {
            "format_version": FORMAT_VERSION,
            "config": self.config.values,
            "progress": asdict(self.progress),
            "quantizer": self.quantizer.state_dict(),
            "harp": self.harp.state_dict(),
            "loss_scale": self.loss_scale.state_dict(),
            "added": added,
            "frozen": left_out,
            "averaged_steps": self.average.count,
        }
        history = {"val": self.progress.history}
        folder = self.config.run.architecture
        kwargs = self.generator_kwargs()
        files: dict[str, object] = {
            f"{folder}/weights.pth": weights_content(
                self.generator.state_dict(), kwargs, notes, folder
            ),
            f"{folder}/tracker.pth": {"history": history, "step": self.progress.step},
            f"{folder}/metadata.pth": {"logs": history},
            STATE_FILE: saved,
        }
        if self.average:
            averaged = self.generator.state_dict() | self.average.tensors
            files[AVERAGE_FILE] = weights_content(averaged, kwargs, notes, folder)
        if self.discriminator is not None:
            files["discriminator/weights.pth"] = weights_content(
                self.discriminator.state_dict(),
                discriminator_kwargs(self.config),
                {"version": __version__},
            )
        for owner, optimizer in self.optimizers().items():
            files |= {f"{owner}/{name}": part for name, part in optimizer.state_dicts().items()}
        return files

    def restore_extras(self, saved: SavedState) -> None:
        """Restore the progress, the codebooks' counts, the bands and the added modules.

        `saved` is the content of `STATE_FILE`. The loss scale is restored too, unless the precision
        has changed since the checkpoint.
        """
        self.progress = saved_progress(saved)
        self.quantizer.load_state_dict(saved["quantizer"])
        self.harp.load_state_dict(saved["harp"])
        if Config(saved["config"]).run.number_format == self.config.run.number_format:
            self.loss_scale.load_state_dict(saved["loss_scale"])
        for name, module in self.added_modules().items():
            tensors = module.state_dict()
            tensors.update(saved["added"][name])
            module.load_state_dict(tensors)

    def optimizers(self) -> dict[str, Optimizer]:
        """Return the optimisers, by the names of their folders in a checkpoint."""
        both = {self.config.run.architecture: self.optimizer_g, "discriminator": self.optimizer_d}
        return {folder: optimizer for folder, optimizer in both.items() if optimizer}

    def generator_kwargs(self) -> dict[str, Any]:
        """Return the generator's arguments: the `DAC.*` keys, and those of its architecture."""
        own = self.config.arguments(ARCHITECTURES[self.config.run.architecture].builder)
        keys = self.config.arguments(sections.DAC)
        if self._start_kwargs is not None:
            keys = {name: keys.get(name, value) for name, value in self._start_kwargs.items()}
        return keys | own

    def _build_discriminators(self) -> Discriminators:
        run = self.config.run
        built = self.build(DISCRIMINATORS, run.discriminators if run.is_adversarial else [])
        # The contract asks for modules, which a protocol cannot express.
        return Discriminators(cast(dict[str, nn.Module], built), run.number_format)

    def _build_losses(self) -> dict[str, Loss | IncrementLoss]:
        """Build the losses that `lambdas` names, and those that are always logged.

        A loss with several names is returned under the first.
        """
        weights = self.config.run.lambdas
        names = [
            part.names[0]
            for part in LOSSES.values()
            if part.always or any(name in weights for name in part.names)
        ]
        return self.build(LOSSES, names, discriminators=self.discriminators)

    def _check_losses_on_increments(self) -> None:
        """Refuse a user's loss on increments with BSCodec, as `config.checks` refuses ours.

        That a user's loss scores increments is known only once it has been built.
        """
        run = self.config.run
        weighted = [name for name in self.increment_losses if run.lambdas.get(name)]
        if weighted and run.architecture == "bscodec":
            raise UserError(
                f"lambdas: {weighted[0]} scores the increments of a cumulative decode, which "
                "architecture bscodec does not have. Compare batch.parts in an ordinary loss."
            )

    def _build_quantizer(self) -> GroupQuantizer:
        arguments = self.config.arguments(sections.GroupQuantizer)
        seed_step = arguments.pop("seed_step")
        if arguments["dropout"] is None:
            if self._needs_group_dropout():
                del arguments["dropout"]  # `GroupQuantizer` defaults to the paper's.
            else:
                dropout = self.config.section(sections.DAC).quantizer_dropout
                arguments |= {"dropout": dropout, "dropout_unit": "stage"}
        frozen = "quantizer" in self.config.run.freeze
        try:
            quantizer = GroupQuantizer(self.codec, self.groups, frozen=frozen, **arguments)
        except ValueError as cause:
            raise UserError(f"GroupQuantizer: {cause}") from None
        if seed_step is not None and not (quantizer.stages or self.config.run.init_from):
            raise UserError("GroupQuantizer.seed_step applies only to a DAC. Set it to null.")
        return quantizer

    def _needs_group_dropout(self) -> bool:
        return self.supervises_groups or any(
            implements(target, TargetForTiers) and target.needs_group_dropout
            for target in self.targets.values()
        )

    def _freeze(self) -> None:
        """Turn off the gradients of everything that the optimiser must not change."""
        run = self.config.run
        frozen: list[Any] = [getattr(self.generator, part, None) for part in run.freeze]
        for asked, part in zip(run.freeze, frozen, strict=True):
            if not isinstance(part, nn.Module):
                raise UserError(f"freeze: architecture {run.architecture} has no module {asked}")
        if run.inner_only:
            frozen += outer_layers(self.generator)
        if self.quantizer.uses_ema:
            frozen += self.quantizer.codebooks
        for name, loss in self._learning_losses().items():
            # A loss without a weight has no gradient, and weight decay would wear it down.
            if not any(map(run.lambdas.get, LOSSES[name].names)):
                frozen.append(loss)
        for part in frozen:
            part.requires_grad_(False)

    def _learning_losses(self) -> dict[str, nn.Module]:
        """Return the losses, other than the band loss, that have tensors of their own."""
        added = self.added_modules()
        return {name: added[f"loss {name}"] for name in self.losses if f"loss {name}" in added}

    def _generators_optimizer(self) -> Optimizer:
        run = self.config.run
        decayed = dict(self.generator.named_parameters())
        bands = dict(self.harp.named_parameters())
        for name, loss in self._learning_losses().items():
            decayed |= loss.named_parameters(name)
        factors = rate_factors(decayed | bands, run.lr_factors)
        return self._optimizer(
            "generator", run.grad_clip, decayed.values(), bands.values(), factors
        )

    def _optimizer(
        self,
        scope: str,
        max_norm: float,
        decayed: Iterable[nn.Parameter],
        undecayed: Iterable[nn.Parameter],
        factors: dict[Tensor, float],
    ) -> Optimizer:
        adamw = self.config.section(sections.AdamW, scope)
        schedule = self.config.section(sections.ExponentialLR, scope)
        run = self.config.run
        updates = math.ceil(run.num_iters / (run.disc_every if scope == "discriminator" else 1))
        cooldown = range(updates - round(run.lr_cooldown * updates), updates)
        return Optimizer(
            decayed, undecayed, adamw, schedule, max_norm, run.lr_warmup, factors, cooldown
        )
