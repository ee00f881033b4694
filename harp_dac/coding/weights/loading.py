"""Find a model's weights, read them safely, and load them strictly."""

import hashlib
import inspect
import io
import json
import pickle
import re
import reprlib
import threading
import warnings
import zipfile
from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PosixPath
from typing import Any, TypeVar

import dac
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.weight_norm import WeightNorm

from harp_dac.coding.weights import dacmodel, files, finding, hub, lightning, seanets
from harp_dac.data.audio.base import HIGHEST_RATE, LOWEST_RATE
from harp_dac.families.base import BaseCodec
from harp_dac.families.detection import codec_of
from harp_dac.families.seanets import find_unsupported
from harp_dac.method.groups import StageGroups, group_sizes
from harp_dac.plugins.registry import ARCHITECTURES, register_architecture
from harp_dac.support.errors import UserError, suggestion
from harp_dac.support.outputs import plain, read_json, replacing

# The names of DAC's released models, with the arguments of `dac.utils.download` for each.
RELEASED = {
    "44khz": ("44khz", "8kbps"),
    "24khz": ("24khz", "8kbps"),
    "16khz": ("16khz", "8kbps"),
    "44khz-16kbps": ("44khz", "16kbps"),
}
_Value = TypeVar("_Value")
_KWARGS = "kwargs"
_SNACS_NOISE = re.compile(r"^decoder\.model\.\d+\.block\.2\.linear\.")  # No DAC has this layer.
_HARMLESS = (Namespace, PosixPath)  # Trainers often save their arguments beside the weights.
# Held while the random generator or the warning filters are set aside. Two threads that did so at
# once would each put back what the other had set.
_SETTINGS_LOCK = threading.RLock()


@dataclass
class Weights:
    """The content of a file of weights, in the form of stock DAC's `weights.pth`.

    Attributes:
        path: the file that was read.
        tensors: the state dict.
        kwargs: the arguments of the model's class.
        notes: what our trainer adds: `version`, `step`, `group_sizes`, `n_mels` and the learned
            `bands`, and after an export `fingerprints`. It is empty for a stock file. Those of Mimi
            and EnCodec have their `origin`, with the licence.
        architecture: the name under which the model's class is registered.
    """

    path: Path
    tensors: dict[str, Tensor]
    kwargs: dict[str, Any]
    notes: dict[str, Any]
    architecture: str = "dac"

    def build(self) -> Any:
        """Return the generator on the CPU, in float32 and eval mode.

        It is a `dac.DAC`, or whatever else the `architecture` builds.

        Raises:
            UserError: if the architecture is not registered, or the tensors do not fit it.
        """
        ARCHITECTURES.find(self.architecture, str(self.path))
        self.check_sizes()
        sizes = self.notes.get("group_sizes")
        with torch.inference_mode(False), torch.device("cpu"):
            try:
                # Building draws initial weights, which must not advance the caller's generator.
                with _SETTINGS_LOCK, torch.random.fork_rng(devices=[]):
                    model = build_codec(self.architecture, self.kwargs, sizes).float()
            except (TypeError, ValueError, RuntimeError, UnboundLocalError) as error:
                raise self._metadata_error(error) from None
            self.load_into(model)
            _refresh_normalised_weights(model)
            checked_codec(model, str(self.path))
        return model.eval()

    def require_dac(self, feature: str) -> None:
        """Raise a `UserError` unless these are a DAC's weights, which `feature` needs."""
        if self.architecture != "dac":
            raise UserError(
                f"{self.path}: {feature} is only for a DAC, and its architecture is "
                f"{self.architecture}"
            )

    def check_sizes(self) -> None:
        """Refuse sizes that a DAC's tensors contradict, before a model of them takes any memory."""
        if self.architecture != "dac":
            return
        if not any(name.startswith("quantizer.") for name in self.tensors):
            raise UserError(f"{self.path} does not fit its architecture: it has no quantizer")
        for name, found in finding.architecture_of(self.tensors, self.path).items():
            stated = self.kwargs.get(name)
            if name == "codebook_dim" and isinstance(stated, list):
                stated = stated[: self.kwargs.get("n_codebooks")]  # DAC ignores any others.
                found = [found] * len(stated) if isinstance(found, int) else found
            if name != "quantizer_dropout" and isinstance(stated, int | list) and stated != found:
                raise UserError(
                    f"{self.path} does not fit its architecture: {name} is said to be "
                    f"{reprlib.repr(stated)}, but the tensors show {found}"
                )

    def groups(self, model: nn.Module) -> StageGroups:
        """Return the groups of `model` as it was trained, or an even split for a stock file."""
        self.tiers()  # This raises an error that names the file, if the groups do not fit.
        return StageGroups.for_model(model, self.notes.get("group_sizes"))

    def fingerprint(self, model: nn.Module) -> str:
        """Return the 32 hexadecimal digits that identify the quantizer of the built `model`.

        The fingerprint is a digest of the quantizer's tensors, which give a code its meaning. An
        export to `transformers` changes the tensors' last bits, so its notes map their new digest
        to the original fingerprint. That one is returned as long as the tensors have that digest.
        """
        digest = quantizer_digest(codec_of(model).quantizer_tensors())
        inherited = self.notes.get("fingerprints")
        original = inherited.get(digest) if isinstance(inherited, dict) else None
        if isinstance(original, str) and re.fullmatch("[0-9a-f]{32}", original):
            return original
        return digest

    def tiers(self) -> tuple[int, ...]:
        """Return each tier's number of codebooks, without building the model."""
        self.check_sizes()
        try:
            sizes = group_sizes(self.kwargs["n_codebooks"], self.notes.get("group_sizes"))
        except (TypeError, ValueError) as error:
            raise self._metadata_error(error) from None
        return StageGroups(sizes).tiers

    def digest(self) -> str:
        """Return the SHA-256 of the file, or of its shards in turn, in hexadecimal."""
        digest = hashlib.sha256()
        for path in files.files_of(self.path):
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
        return digest.hexdigest()

    def save(self, path: Path) -> None:
        """Write these weights to `path` as a stock `weights.pth`."""
        content = weights_content(self.tensors, self.kwargs, self.notes, self.architecture)
        # Given the file itself, torch would hide a full disk behind an error of its own.
        torch.save(content, buffer := io.BytesIO())
        with replacing(path) as file:
            file.write(buffer.getbuffer())

    def save_as_safetensors(self, path: Path) -> None:
        """Write the tensors under their stock names, with the sample rate and notes as metadata."""
        self.require_dac("--safetensors")
        metadata = {
            "sample_rate": str(self.kwargs["sample_rate"]),
            dacmodel.NOTES_KEY: json.dumps(self.notes),
        }
        files.write_safetensors(path, self.build().state_dict(), metadata)

    def load_into(self, module: nn.Module) -> None:
        """Copy the tensors into `module`, or raise a `UserError` if any name or shape differs."""
        if problem := mismatch(_stored(module.state_dict(), self.architecture), self.tensors):
            raise UserError(f"{self.path} does not fit its architecture: {problem}")
        module.load_state_dict(self.named_as(module))

    def named_as(self, module: nn.Module) -> dict[str, Tensor]:
        """Return the tensors under the names that they have in `module`."""
        names = _stored({name: name for name in module.state_dict()}, self.architecture)
        return {own: self.tensors[stored] for stored, own in names.items()}

    def _metadata_error(self, cause: Exception) -> UserError:
        kind = "DAC" if self.architecture == "dac" else self.architecture
        return UserError(f"{self.path}: its metadata describes no {kind}: {cause}")


def _stored(state: Mapping[str, _Value], architecture: str) -> dict[str, _Value]:
    """Return a state dict under the names that our files have."""
    rename = seanets.stored_name if architecture in seanets.CLASSES else str
    return {rename(name): value for name, value in state.items()}


def checked_codec(model: nn.Module, name: str) -> BaseCodec:
    """Return the view of `model`, or raise a `UserError` about `name` if no command can use it."""
    try:
        codec = codec_of(model)
        if not codec.codebook_size:
            raise ValueError("the adapter needs a codebook_size. See docs/codecs.md.")
        noise = np.random.default_rng(0).normal(0, 0.1, (1, 1, codec.sample_rate // 2))
        if codec.check(torch.from_numpy(noise)):
            raise ValueError("its stages have different frame rates, which only Harp supports")
    except (TypeError, ValueError) as error:
        raise UserError(f"{name}: {error}") from None
    return codec


def quantizer_digest(tensors: Mapping[str, Tensor]) -> str:
    """Return the first half of the SHA-256 of a quantizer's `tensors`, in order of name."""
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(tensors[name].float().cpu().numpy().astype("<f4").tobytes())
    return digest.hexdigest()[:32]


@torch.no_grad()
def _refresh_normalised_weights(model: nn.Module) -> None:
    """Recompute each layer's `weight`, which weight norm otherwise does only at the next call."""
    for layer in model.modules():
        for hook in layer._forward_pre_hooks.values():
            if isinstance(hook, WeightNorm):
                hook(layer, None)


@register_architecture("dac")
def _stock_dac(**kwargs: object) -> dac.DAC:
    return dac.DAC(**kwargs)


def build_codec(architecture: str, kwargs: dict[str, Any], sizes: Sequence[int] | None) -> Any:
    """Return a new, untrained generator of the registered `architecture`, such as `dac`.

    `sizes` is the number of codebooks in each group, for an architecture that needs them.
    """
    part = ARCHITECTURES[architecture]
    parameters = inspect.signature(part.builder).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        kwargs = {name: value for name, value in kwargs.items() if name in parameters}
    return part.build(kwargs, {"sizes": sizes})


def mismatch(expected: Mapping[str, Tensor], found: Mapping[str, Tensor]) -> str | None:
    """Return the first reason why the state dict `found` does not fit `expected`, or None."""
    for name, tensor in expected.items():
        if name not in found:
            return f"{name} is missing"
        if found[name].shape != tensor.shape:
            return f"{name} has shape {list(found[name].shape)}, not {list(tensor.shape)}"
    return next((f"{name} is unexpected" for name in found if name not in expected), None)


def find_weights(source: str) -> Path:
    """Return the file that holds a generator's weights, downloaded if need be.

    Args:
        source: that file; a run, checkpoint or `transformers` folder; the name of one of
            DAC's released models; or a name on the Hugging Face Hub.

    Raises:
        UserError: if there are no such weights, or the download fails.
    """
    path = Path(source).expanduser()
    if path.is_file():
        return path
    if path.is_dir():
        for name in files.weights_names():
            if (path / name).is_file():
                return path / name
        raise UserError(
            f"{source}: the folder holds no latest/dac/weights.pth, dac/weights.pth or "
            f"{files.TENSORS_FILE}. An architecture of your own needs --imports."
        )
    if source.lower() in RELEASED:
        try:
            return dac.utils.download(*RELEASED[source.lower()])
        except (OSError, ValueError) as error:
            raise UserError(
                f"{source}: the download failed ({type(error).__name__}). Run `python -m dac "
                "download` where there is a network, and give the file's path."
            ) from None
    if hub.is_hub_name(source):
        return hub.fetch_from_hub(source)
    hint = suggestion(source, RELEASED) + hub.prefix_hint(source)
    raise UserError(f"{source}: no such file, folder or released model.{hint}")


def read_tensors(path: Path, is_lazy: bool = False) -> Any:
    """Load the file `path` onto the CPU. It may hold only tensors and plain Python values.

    If `is_lazy`, the tensors are views of the file, and take memory only once they are used.

    Raises:
        UserError: if it is missing or damaged, or holds other objects.
    """
    try:
        with _SETTINGS_LOCK, warnings.catch_warnings(action="ignore"):
            # Leaving the context takes classes off torch's list, even if the caller put them there.
            allowed = torch.serialization.get_safe_globals()
            with torch.serialization.safe_globals([c for c in _HARMLESS if c not in allowed]):
                mmap = is_lazy and _can_be_mapped(path)
                return torch.load(path, map_location="cpu", weights_only=True, mmap=mmap)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise UserError(f"{path}: {error.strerror}") from None
    except Exception as error:  # a damaged pickle can raise nearly anything
        if any(entry.filename.endswith(".data/extern_modules") for entry in _entries(path)):
            raise UserError(
                f"{path}: it is a torch.package, which holds code, and so is not loaded. Give the "
                "weights.pth that DAC saves beside it, or one from model.save(package=False)."
            ) from None
        is_foreign = isinstance(error, pickle.UnpicklingError) and zipfile.is_zipfile(path)
        cause = (
            "it holds Python objects, which are not safe to load"
            if is_foreign
            else "it is damaged, cut off, or not a file of weights"
        )
        raise UserError(f"{path}: {cause}") from None


def _can_be_mapped(path: Path) -> bool:
    """Return whether `path` is in torch's present format, and has not been compressed since."""
    return {entry.compress_type for entry in _entries(path)} == {zipfile.ZIP_STORED}


def _entries(path: Path) -> list[zipfile.ZipInfo]:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.infolist()
    return []


def read_weights(
    path: Path, model_class: type = dac.DAC, sample_rate: int | None = None, name: str | None = None
) -> Weights:
    """Read a file of weights.

    Args:
        path: a stock `weights.pth`, any torch or safetensors file that holds a DAC, or the index
            of such shards.
        model_class: the class that a `weights.pth` was saved from. Its defaults fill in the
            arguments that the file lacks.
        sample_rate: the DAC's sample rate, for a file that does not record it.
        name: a part of the prefix of the DAC to read, for a file that holds several.

    Raises:
        UserError: if the file is damaged, of another kind, or holds values that are not finite.
    """
    content, metadata = _read_content(path)
    if lightning.is_authors_checkpoint(content):
        weights = Weights(path, *lightning.from_authors_checkpoint(content, path))
    elif _is_stock(content) and name is None:
        weights = _read_stock_file(content, path, model_class)
    else:
        weights = _found_in(content, metadata, path, sample_rate, name)
    rate = weights.kwargs.get("sample_rate")
    if sample_rate not in (None, rate):
        raise UserError(
            f"--sample_rate is {sample_rate}, but {path} records {rate}. "
            "To change a model's rate, use convert reshape."
        )
    if not (isinstance(rate, int | float) and LOWEST_RATE <= rate <= HIGHEST_RATE):
        subject = "--sample_rate" if sample_rate else f"{path}: its sample rate"
        raise UserError(
            f"{subject} must lie between {LOWEST_RATE} and {HIGHEST_RATE}, got {reprlib.repr(rate)}"
        )
    for key, tensor in weights.tensors.items():
        if not tensor.isfinite().all():
            raise UserError(f"{path}: {key} holds NaN or infinite values")
    # The copies let go of the file, which may be replaced while they are in use.
    weights.tensors = {key: _full_copy(tensor) for key, tensor in weights.tensors.items()}
    return weights


def _full_copy(tensor: Tensor) -> Tensor:
    """Return a copy of `tensor`, in float32 if it is in half precision."""
    is_half = tensor.dtype in (torch.float16, torch.bfloat16)
    return tensor.detach().to(torch.float32 if is_half else tensor.dtype, copy=True)


def _read_content(path: Path) -> tuple[Any, dict[str, str]]:
    """Return what a file or its shards hold, without reading the tensors yet, and any metadata."""
    if files.is_index(path):
        shards = [_read_content(shard)[0] for shard in files.files_of(path)]
        if not all(isinstance(shard, dict) for shard in shards):
            raise UserError(f"{path}: one of its shards is no state dict")
        return {key: tensor for shard in shards for key, tensor in shard.items()}, {}
    if path.suffix == ".safetensors":
        return files.read_safetensors(path)
    return read_tensors(path, is_lazy=True), {}


def _found_in(
    content: object,
    metadata: Mapping[str, str],
    path: Path,
    sample_rate: int | None,
    name: str | None,
) -> Weights:
    """Return the codec in a file of any layout, whose `metadata` or config may give its rate."""
    beside = path.with_name(dacmodel.CONFIG_FILE)
    has_config = path.suffix in (".safetensors", ".bin", ".json") and beside.is_file()
    config = read_json(beside) if has_config else {}
    if problem := find_unsupported(config if isinstance(config, dict) else {}):
        raise UserError(f"{path}: {problem}")
    found = finding.find_codec(content, path, name)
    if found is None:
        model_type = config.get("model_type") if isinstance(config, dict) else None
        kind = "" if model_type is None else f" Its model_type is {model_type!r}."
        raise UserError(f"{path}: not a DAC's weights, nor a Mimi's or an EnCodec's.{kind}")
    if found.architecture in seanets.CLASSES:
        own = seanets.read_config(path, found.architecture)
        noted = own.get(dacmodel.NOTES_KEY)
        notes = {"origin": seanets.read_origin(path)} | (noted if isinstance(noted, dict) else {})
        arguments = seanets.arguments_in(own, found.tensors)
        return Weights(path, found.tensors, arguments, notes | found.notes, found.architecture)
    if any(_SNACS_NOISE.search(key) for key in found.tensors):
        raise UserError(f"{path}: {find_unsupported({'vq_strides': None})}")
    tensors = finding.own_tensors(found.tensors)
    if dacmodel.is_dacmodel(config) and not found.prefix:
        noted = config.get(dacmodel.NOTES_KEY)
        kwargs = dacmodel.arguments_in(config, beside)
        return Weights(path, tensors, kwargs, noted if isinstance(noted, dict) else {})
    kwargs = finding.architecture_of(tensors, path)
    records = {"": content, "metadata": metadata}
    kwargs["sample_rate"] = (
        found.sample_rate
        or sample_rate
        or finding.recorded_rate(records, config, found.prefix, path)
    )
    return Weights(path, tensors, kwargs, _notes_in(metadata) | found.notes)


def _is_stock(content: object) -> bool:
    """Return whether `content` has the form that audiotools saves a model in."""
    metadata = (
        content.get("metadata") if isinstance(content, dict) and "state_dict" in content else None
    )
    return isinstance(metadata, dict) and any(str(key).endswith(_KWARGS) for key in metadata)


def _notes_in(metadata: Mapping[str, str]) -> dict[str, Any]:
    """Return the notes that our export has put in a safetensors file's `metadata`, if any."""
    with suppress(ValueError, RecursionError):
        notes = json.loads(metadata.get(dacmodel.NOTES_KEY, "{}"))
        return notes if isinstance(notes, dict) else {}
    return {}


def _read_stock_file(content: dict[str, Any], path: Path, model_class: type) -> Weights:
    try:
        tensors = dict(content["state_dict"])
        metadata = content["metadata"]
        others = [name for name in metadata if name.endswith(f"_{_KWARGS}")]
        architecture = others[0].removesuffix(f"_{_KWARGS}") if others else "dac"
        recorded = metadata[_kwargs_key(architecture)]
        kwargs = {
            name: recorded.get(name, parameter.default)
            for name, parameter in inspect.signature(model_class).parameters.items()
        }
        if others:  # another architecture has arguments of its own
            kwargs = dict(recorded) if architecture in seanets.CLASSES else kwargs | recorded
        if not all(isinstance(tensor, Tensor) for tensor in tensors.values()):
            raise TypeError
        notes = dict(metadata.get(dacmodel.NOTES_KEY, {}))
    except (LookupError, TypeError, AttributeError, ValueError):
        raise UserError(f"{path}: not a DAC weights.pth (no state_dict and metadata)") from None
    # It may have been saved from within a wrapper.
    if architecture == "dac" and (found := finding.find_codec(tensors, path)):
        tensors, notes = found.tensors, found.notes | notes
    kwargs = {name: plain(value) for name, value in kwargs.items()}
    return Weights(path, tensors, kwargs, notes, architecture)


def weights_content(
    tensors: Mapping[str, Tensor],
    kwargs: Mapping[str, object],
    notes: Mapping[str, object],
    architecture: str = "dac",
) -> dict[str, object]:
    """Return what to save as a `weights.pth`, in the form that audiotools' `BaseModel.load` reads.

    The arguments are the attributes of `Weights` with the same names.
    """
    return {
        "state_dict": {
            name: tensor.cpu() for name, tensor in _stored(tensors, architecture).items()
        },
        "metadata": {
            _kwargs_key(architecture): {n: plain(v) for n, v in kwargs.items()},
            dacmodel.NOTES_KEY: notes,
        },
    }


def _kwargs_key(architecture: str) -> str:
    # Stock `dac` ignores weights that don't fit, so it would quietly load another architecture's
    # file as a random model. Such a file therefore has no key "kwargs", which makes that load fail.
    return _KWARGS if architecture == "dac" else f"{architecture}_{_KWARGS}"


def trained_steps(run: Path) -> int:
    """Return the step of the latest checkpoint in the folder `run`, or 0 if it has none."""
    return read_weights(find_weights(str(run))).notes["step"] if (run / "latest").exists() else 0
