"""Stock `weights.pth` files: finding them, reading them safely, and loading them strictly."""

import hashlib
import inspect
import pickle
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dac
import torch
from torch import Tensor, nn

from harp_dac.method.groups import StageGroups, group_sizes
from harp_dac.plugins.registry import ARCHITECTURES, register_architecture
from harp_dac.support.errors import UserError, suggestion
from harp_dac.support.outputs import plain, replacing

RELEASED = {
    "44khz": ("44khz", "8kbps"),
    "24khz": ("24khz", "8kbps"),
    "16khz": ("16khz", "8kbps"),
    "44khz-16kbps": ("44khz", "16kbps"),
}
METADATA_KEY = "harp_dac"
_KWARGS = "kwargs"


@dataclass
class Weights:
    path: Path
    tensors: dict[str, Tensor]
    kwargs: dict[str, Any]  # of the model's class
    notes: dict[str, Any]  # what our trainer adds; empty for stock files
    architecture: str = "dac"

    def build(self) -> Any:
        """The generator, loaded strictly and in eval mode."""
        ARCHITECTURES.find(self.architecture, str(self.path))
        try:
            model = build_codec(self.architecture, self.kwargs, self.notes.get("group_sizes"))
        except (TypeError, ValueError, RuntimeError, UnboundLocalError) as error:
            raise UserError(f"{self.path}: its metadata describes no DAC: {error}") from None
        self.load_into(model)
        return model.eval()

    def groups(self, model: Any) -> StageGroups:
        """As trained, or the even split for a stock file."""
        return StageGroups.for_model(model, self.notes.get("group_sizes"))

    def tiers(self) -> tuple[int, ...]:
        """Each tier's number of codebooks, without building the model."""
        try:
            sizes = group_sizes(self.kwargs["n_codebooks"], self.notes.get("group_sizes"))
        except (TypeError, ValueError) as error:
            raise UserError(f"{self.path}: its metadata describes no DAC: {error}") from None
        return StageGroups(sizes).tiers

    def digest(self) -> str:
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def save(self, path: Path) -> None:
        with replacing(path) as file:
            torch.save(
                weights_content(self.tensors, self.kwargs, self.notes, self.architecture), file
            )

    def load_into(self, module: nn.Module) -> None:
        if problem := mismatch(module.state_dict(), self.tensors):
            raise UserError(f"{self.path} does not fit its architecture: {problem}")
        module.load_state_dict(self.tensors)


@register_architecture("dac")
def _stock_dac(**kwargs: Any) -> dac.DAC:
    return dac.DAC(**kwargs)


def build_codec(architecture: str, kwargs: dict[str, Any], sizes: Any) -> Any:
    return ARCHITECTURES[architecture].build(kwargs, {"sizes": sizes})


def mismatch(expected: Mapping[str, Tensor], found: Mapping[str, Tensor]) -> str | None:
    """The first reason why a state dict would not load strictly."""
    for name, tensor in expected.items():
        if name not in found:
            return f"{name} is missing"
        if found[name].shape != tensor.shape:
            return f"{name} has shape {list(found[name].shape)}, not {list(tensor.shape)}"
    return next((f"{name} is unexpected" for name in found if name not in expected), None)


def find_weights(source: str) -> Path:
    """The generator's file, given it, a run or checkpoint folder, or a released model's name."""
    path = Path(source).expanduser()
    if path.is_file():
        return path
    if path.is_dir():
        for inner in ("latest/dac", "dac", "latest/*", ".", "*", "best/dac"):
            for found in sorted(path.glob(f"{inner}/weights.pth")):
                if inner == "." or found.parent.name in ARCHITECTURES:
                    return found
        raise UserError(
            f"{source}: the folder holds no latest/dac/weights.pth or dac/weights.pth. "
            "An architecture of your own needs --imports."
        )
    if source.lower() in RELEASED:
        try:
            return dac.utils.download(*RELEASED[source.lower()])
        except (OSError, ValueError) as error:
            raise UserError(
                f"{source}: the download failed ({type(error).__name__}). Run `python -m dac "
                "download` where there is a network, and give the file's path."
            ) from None
    raise UserError(
        f"{source}: no such file, folder or released model.{suggestion(source, RELEASED)}"
    )


def read_tensors(path: Path) -> Any:
    """`torch.load`, for tensors and plain containers only."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise UserError(f"{path}: {error.strerror}") from None
    except Exception as error:  # a damaged pickle can raise nearly anything
        is_foreign = isinstance(error, pickle.UnpicklingError) and zipfile.is_zipfile(path)
        cause = (
            "it holds Python objects, which are not safe to load"
            if is_foreign
            else "it is damaged, cut off, or not a file of weights"
        )
        raise UserError(f"{path}: {cause}") from None


def read_weights(path: Path, model_class: type = dac.DAC) -> Weights:
    content = read_tensors(path)
    try:
        tensors, metadata = dict(content["state_dict"]), content["metadata"]
        others = [name for name in metadata if name.endswith(f"_{_KWARGS}")]
        architecture = others[0].removesuffix(f"_{_KWARGS}") if others else "dac"
        recorded = metadata[_kwargs_key(architecture)]
        kwargs = {
            name: recorded.get(name, parameter.default)
            for name, parameter in inspect.signature(model_class).parameters.items()
        } | (recorded if others else {})
        broken = [name for name, tensor in tensors.items() if not tensor.isfinite().all()]
    except (LookupError, TypeError, AttributeError, ValueError):
        raise UserError(f"{path}: not a DAC weights.pth (no state_dict and metadata)") from None
    if broken:
        raise UserError(f"{path}: {broken[0]} holds NaN or infinite values")
    kwargs = {name: plain(value) for name, value in kwargs.items()}
    return Weights(path, tensors, kwargs, metadata.get(METADATA_KEY, {}), architecture)


def weights_content(
    tensors: Mapping[str, Tensor],
    kwargs: dict[str, Any],
    notes: dict[str, Any],
    architecture: str = "dac",
) -> dict[str, Any]:
    """What audiotools' `BaseModel.load` expects of a weights.pth."""
    return {
        "state_dict": {name: tensor.cpu() for name, tensor in tensors.items()},
        "metadata": {
            _kwargs_key(architecture): {n: plain(v) for n, v in kwargs.items()},
            METADATA_KEY: notes,
        },
    }


def _kwargs_key(architecture: str) -> str:
    # Stock `dac` ignores weights that don't fit. Without "kwargs" it fails on another
    # architecture, and does not quietly return a random model.
    return _KWARGS if architecture == "dac" else f"{architecture}_{_KWARGS}"


def trained_steps(run: Path) -> int:
    """The step of a run folder's latest checkpoint, or 0 if it has none."""
    return read_weights(find_weights(str(run))).notes["step"] if (run / "latest").exists() else 0
