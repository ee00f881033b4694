"""Turn a Lightning checkpoint of the HARP authors' code into stock DAC weights."""

import inspect
from pathlib import Path
from typing import Any

import dac
import torch

from harp_dac.coding.weights.dacmodel import with_stock_names
from harp_dac.method.groups import group_sizes
from harp_dac.support.errors import UserError

_BANDS = "model.band_prioritizer."
# These tensors are training state and fixed tables, which a codec has no use for.
_UNUSED_PREFIXES = (
    _BANDS,
    "model.mel_spec.",
    "model.group_dropout.",
    "discriminator.",
    "gan_loss.",
    "lsd.",
)
_UNUSED_SUFFIXES = (".ema_usage", ".usage_initialized")


def is_authors_checkpoint(content: object) -> bool:
    """Return whether `content` has tensors that only the authors' code saves."""
    tensors = content.get("state_dict") if isinstance(content, dict) else None
    names = map(str, tensors) if isinstance(tensors, dict) else ()
    return any(name.startswith(_BANDS) or name.endswith(_UNUSED_SUFFIXES) for name in names)


def from_authors_checkpoint(
    content: dict[str, Any], path: Path
) -> tuple[dict[str, torch.Tensor], dict[str, object], dict[str, object]]:
    """Convert the `content` of a checkpoint of the authors' code, in fp32 or fp16, to fp32.

    Returns:
        The tensors, the arguments of `dac.DAC`, and notes with the groups and any learned bands.

    Raises:
        UserError: if the file is no such checkpoint, or a tensor is not finite, or is
            neither part of a DAC nor known to be unused.
    """
    try:
        saved = content["state_dict"]
        settings = content["hyper_parameters"]["model"]
        # Their HARP trainer nests the codec's settings and tensors; their DAC trainer does not.
        prefix = "model.dac." if any(name.startswith("model.dac.") for name in saved) else "model."
        given = settings.get("dac", settings)
        parameters = inspect.signature(dac.DAC).parameters
        kwargs = {
            name: given.get(name, parameter.default) for name, parameter in parameters.items()
        }
        if prefix == "model.dac.":
            kwargs["latent_dim"] = None  # Their HARP model ignores this setting.
        notes = _notes(settings.get("band_priority", {}), saved, kwargs["n_codebooks"])
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise UserError(
            f"{path}: not a Lightning checkpoint of the HARP authors' code ({error!r})"
        ) from None

    tensors = {}
    for name, tensor in saved.items():
        if name.startswith(_UNUSED_PREFIXES) or name.endswith(_UNUSED_SUFFIXES):
            continue
        if not name.startswith(prefix):
            raise UserError(f"{path}: {name} has no place in a DAC")
        if not tensor.isfinite().all():
            raise UserError(f"{path}: {name} holds NaN or infinite values")
        tensors[name.removeprefix(prefix)] = tensor.float()
    return with_stock_names(tensors), kwargs, notes


def _notes(
    settings: dict[str, Any], saved: dict[str, torch.Tensor], n_codebooks: int
) -> dict[str, object]:
    """Return the group sizes, `n_mels` and learned bands of a checkpoint, as `Weights.notes`.

    `settings` is its `band_priority` config, and `saved` its state dict. Both come unchecked from
    the file, so the caller reports the errors that they cause.
    """
    spans = settings.get("stage_groups")
    given_sizes = [end - start for start, end in spans] if spans else None
    sizes = group_sizes(n_codebooks, given_sizes)
    bands = {}
    if f"{_BANDS}centers" in saved and settings.get("learnable_bands", True):
        bands = {
            "centres": saved[f"{_BANDS}centers"].tolist(),
            "widths": saved[f"{_BANDS}widths"].tolist(),
            "floor_logit": saved[f"{_BANDS}baseline"].tolist(),
        }
    return {"group_sizes": list(sizes), "n_mels": settings.get("n_mels", 80), "bands": bands}
