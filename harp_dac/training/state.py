"""Everything that a run learns or counts, and its form in a checkpoint."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import dac
import torch
from dac.nn.loss import L1Loss, MelSpectrogramLoss, MultiScaleSTFTLoss
from torch import nn

from harp_dac import __version__
from harp_dac.config import sections
from harp_dac.config.resolve import Config
from harp_dac.method.groups import StageGroups, group_sizes
from harp_dac.method.loss import HarpLoss
from harp_dac.method.quantizer import GroupQuantizer
from harp_dac.training.optimizer import LossScale, Optimizer
from harp_dac.weights import build_codec, weights_content

FORMAT_VERSION = 1
STATE_FILE = "harp/state.pth"


@dataclass
class Progress:
    step: int = 0  # steps done, skipped ones included
    examples: int = 0  # the position in the training data
    validated_step: int = 0
    best_mel: float = math.inf
    skipped_steps: int = 0
    adversarial_from: int = 0  # the step at which the discriminator's warm-up ends
    needs_seeding: bool = False
    data_digest: str = ""
    history: dict[str, list[float]] = field(default_factory=dict)  # of validations


class TrainState:
    def __init__(self, config: Config, device: torch.device):
        run = config.run
        self.config = config
        self.progress = Progress()

        torch.manual_seed(run.seed)
        kwargs = config.arguments(sections.DAC)
        sizes = group_sizes(kwargs["n_codebooks"], **config.arguments(sections.StageGroups))
        self.generator = build_codec(run.architecture, kwargs, sizes).to(device)
        self.discriminator = None
        if run.is_adversarial:
            self.discriminator = dac.model.Discriminator(**self._discriminator_kwargs()).to(device)
        self.groups = StageGroups.for_model(self.generator, sizes)
        self.quantizer = self._build_quantizer()
        self.harp = HarpLoss(
            self.groups,
            weight=run.lambdas.get(sections.BAND_LOSS, 0.0),
            leakage_weight=run.lambdas.get(sections.LEAKAGE_LOSS, 0.0),
            **config.arguments(sections.HarpLoss),
        ).to(device)
        self.loss_scale = LossScale(run.number_format == "fp16").to(device)
        self.reconstruction_losses: dict[str, nn.Module] = {
            "mel/loss": MelSpectrogramLoss(**config.arguments(MelSpectrogramLoss)),
            "stft/loss": MultiScaleSTFTLoss(**config.arguments(MultiScaleSTFTLoss)),
            "waveform/loss": L1Loss(**config.arguments(L1Loss)),
        }

        if self.quantizer.uses_ema:
            for codebook in self.quantizer.codebooks:
                codebook.requires_grad_(False)
        self.optimizer_g = self._build_optimizer("generator", self.generator, run.grad_clip)
        self.optimizer_d = None
        if self.discriminator is not None:
            self.optimizer_d = self._build_optimizer(
                "discriminator", self.discriminator, run.grad_clip_d
            )

    def checkpoint_files(self) -> dict[str, Any]:
        """Path within a checkpoint folder to content: DAC's layout, and `harp/` for the rest."""
        learned = self.harp.weight > 0 and self.harp.bands.centres.requires_grad
        notes = {
            "version": __version__,
            "step": self.progress.step,
            "group_sizes": list(self.groups.sizes),
            "n_mels": self.harp.mel.n_mels,
            "bands": {n: t.tolist() for n, t in self.harp.bands.state_dict().items()}
            if learned
            else {},
        }
        history, folder = {"val": self.progress.history}, self.config.run.architecture
        files = {
            f"{folder}/weights.pth": weights_content(
                self.generator.state_dict(), self.config.arguments(sections.DAC), notes, folder
            ),
            f"{folder}/tracker.pth": {"history": history, "step": self.progress.step},
            f"{folder}/metadata.pth": {"logs": history},
            STATE_FILE: {
                "format_version": FORMAT_VERSION,
                "config": self.config.values,
                "progress": asdict(self.progress),
                **{name: module.state_dict() for name, module in self._extras().items()},
            },
        }
        if self.discriminator is not None:
            files["discriminator/weights.pth"] = weights_content(
                self.discriminator.state_dict(),
                self._discriminator_kwargs(),
                {"version": __version__},
            )
        for owner, optimizer in self.optimizers().items():
            files |= {f"{owner}/{name}": part for name, part in optimizer.state_dicts().items()}
        return files

    def restore_extras(self, saved: dict[str, Any]) -> None:
        """The inverse of `checkpoint_files` for STATE_FILE."""
        self.progress = Progress(**saved["progress"])
        same_precision = Config(saved["config"]).run.number_format == self.config.run.number_format
        for name, module in self._extras().items():
            if module is not self.loss_scale or same_precision:
                module.load_state_dict(saved[name])

    def optimizers(self) -> dict[str, Optimizer]:
        """By their folders in a checkpoint."""
        both = {self.config.run.architecture: self.optimizer_g, "discriminator": self.optimizer_d}
        return {folder: optimizer for folder, optimizer in both.items() if optimizer}

    def _extras(self) -> dict[str, nn.Module]:
        return {"quantizer": self.quantizer, "harp": self.harp, "loss_scale": self.loss_scale}

    def _discriminator_kwargs(self) -> dict[str, Any]:
        kwargs = self.config.arguments(sections.Discriminator)
        return kwargs | {"sample_rate": kwargs["sample_rate"] or self.generator.sample_rate}

    def _build_quantizer(self) -> GroupQuantizer:
        arguments = self.config.arguments(sections.GroupQuantizer)
        del arguments["seed_step"]
        if arguments["dropout"] is None:
            if self.config.run.supervises_groups or self.config.run.shelf_db:
                del arguments["dropout"]
            else:
                dropout = self.config.section(sections.DAC).quantizer_dropout
                arguments |= {"dropout": dropout, "dropout_unit": "stage"}
        return GroupQuantizer(self.generator.quantizer, self.groups, **arguments)

    def _build_optimizer(self, scope: str, model: nn.Module, max_norm: float) -> Optimizer:
        return Optimizer(
            model.parameters(),
            self.harp.parameters() if model is self.generator else [],
            self.config.section(sections.AdamW, scope),
            self.config.section(sections.ExponentialLR, scope),
            max_norm,
        )
