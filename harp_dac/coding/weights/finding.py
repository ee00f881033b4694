"""Find a DAC in a checkpoint of any layout by its tensors, and its architecture by their shapes."""

import re
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path

from torch import Tensor

from harp_dac.coding.weights.dacmodel import with_stock_names
from harp_dac.support.errors import UserError

_PARTS = ("encoder.", "quantizer.", "decoder.")
_FIRST_CODEBOOK = "quantizer.quantizers.0.codebook.weight"
# `torch.compile` and activation checkpointing add these to the names of whatever they wrap.
_WRAPPERS = re.compile(r"\b(_orig_mod|_checkpoint_wrapped_module|_fsdp_wrapped_module)\.")
_RATE_NAMES = ("sample_rate", "sampling_rate")
_DEEPEST = 12  # levels of nested dicts


def find_dac(content: object, path: Path, name: str | None = None) -> tuple[str, dict[str, Tensor]]:
    """Return the prefix of the DAC in `content`, and the tensors under it with stock names.

    Nested dicts add their keys to the prefix. Both results are empty if there is no DAC.

    Raises:
        UserError: if there are several, and `name` does not choose one by a part of its prefix.
    """
    tensors = {
        _WRAPPERS.sub("", key): value for key, value in _items(content) if isinstance(value, Tensor)
    }
    prefixes = [
        key.removesuffix(_FIRST_CODEBOOK)
        for key in tensors
        if f".{key}".endswith(f".{_FIRST_CODEBOOK}")
    ]
    if not prefixes:
        return "", {}
    chosen = [prefix for prefix in prefixes if name is None or f".{name}." in f".{prefix}"]
    chosen = [prefix for prefix in prefixes if _title(prefix) == name] or chosen
    if len(chosen) != 1:
        names = ", ".join(map(_title, prefixes))
        problem = (
            f"it holds several DACs: {names}"
            if name is None
            else f"--name must choose one of {names}"
        )
        raise UserError(f"{path}: {problem}. {_how_to_import(path, '--name NAME')}")
    (prefix,) = chosen
    own = {key.removeprefix(prefix): x for key, x in tensors.items() if key.startswith(prefix)}
    return prefix, with_stock_names(own)


def own_tensors(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a DAC's `tensors` in float32, without those of any module that stood beside it."""
    return {name: tensor.float() for name, tensor in tensors.items() if name.startswith(_PARTS)}


def architecture_of(tensors: Mapping[str, Tensor], path: Path) -> dict[str, object]:
    """Return the arguments of `dac.DAC` that its `tensors` show, which is all but the sample rate.

    Raises:
        UserError: if a tensor that tells one of them is missing.
    """

    def shapes(pattern: str, first: int, axes: int) -> list[tuple[int, ...]]:
        found: list[tuple[int, ...]] = []
        while (name := pattern.format(first + len(found))) in tensors:
            if tensors[name].dim() != axes or not tensors[name].numel():
                raise UserError(f"{path}: not a DAC: {name} has shape {list(tensors[name].shape)}")
            found.append(tuple(tensors[name].shape))
        if not found:
            raise UserError(f"{path}: it has a DAC's quantizer, but {name} is missing")
        return found

    # A strided layer's kernel is twice its stride.
    downward = shapes("encoder.block.{}.block.4.weight_v", 1, 3)
    upward = shapes("decoder.model.{}.block.1.weight_v", 1, 3)
    projections = shapes("quantizer.quantizers.{}.in_proj.weight_v", 0, 3)
    widths = [shape[0] for shape in projections]
    return {
        "encoder_dim": downward[0][1],
        "encoder_rates": [shape[2] // 2 for shape in downward],
        "latent_dim": projections[0][1],
        "decoder_dim": upward[0][0],
        "decoder_rates": [shape[2] // 2 for shape in upward],
        "n_codebooks": len(widths),
        "codebook_size": shapes("quantizer.quantizers.{}.codebook.weight", 0, 2)[0][0],
        "codebook_dim": widths if len(set(widths)) > 1 else widths[0],
        "quantizer_dropout": 0.0,
    }


def recorded_rate(records: object, prefix: str, path: Path) -> int:
    """Return the sample rate that the nested dicts `records` give for the DAC at `prefix`.

    Of rates that differ, one counts only if it is filed under a part of the prefix, or under "dac".

    Raises:
        UserError: if that leaves none, or several.
    """
    rates = {
        key: int(text)
        for key, value in _items(records)
        if key.rpartition(".")[2] in _RATE_NAMES
        and isinstance(value, int | float | str)
        and re.fullmatch(r"[1-9][0-9]{0,6}", text := str(value).removesuffix(".0"))
    }
    owners = {*prefix.lower().split("."), "dac"} - {"state_dict", "model", "module"}
    own = {rate for key, rate in rates.items() if owners & set(key.lower().split("."))}
    candidates = own or set(rates.values())
    if len(candidates) == 1:
        return candidates.pop()
    if candidates:
        cause = "it records several sample rates: " + ", ".join(
            f"{k} {v}" for k, v in rates.items()
        )
    elif path.suffix in (".safetensors", ".bin"):
        cause = "it records no sample rate, and lacks a config.json, which has the sample rate"
    else:
        cause = "it records no sample rate"
    raise UserError(f"{path}: {cause}. {_how_to_import(path, '--sample_rate HZ')}")


def _items(content: object) -> Iterator[tuple[str, object]]:
    """Yield each value in nested dicts, lists and namespaces, with its keys joined by dots."""
    seen = set()  # A pickle or a YAML file may hold one container many times, or within itself.

    def walk(value: object, keys: tuple[str, ...]) -> Iterator[tuple[str, object]]:
        inner: object = vars(value) if type(value).__name__ == "Namespace" else value
        if not isinstance(inner, Mapping | list | tuple):
            yield ".".join(keys), value
        elif len(keys) < _DEEPEST and id(inner) not in seen:
            seen.add(id(inner))
            for key, item in inner.items() if isinstance(inner, Mapping) else enumerate(inner):
                yield from walk(item, (*keys, str(key)))

    return walk(content, ())


def _title(prefix: str) -> str:
    return prefix.removesuffix(".") or "."


def _how_to_import(path: Path, flag: str) -> str:
    source = shlex.quote(str(path))
    return f"Run: python -m harp_dac.convert import {source} {flag} --output weights.pth"
