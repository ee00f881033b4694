"""Find a codec in a checkpoint of any layout by its tensors, and a DAC's sizes by their shapes."""

import re
import shlex
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from harp_dac.coding.weights.dacmodel import with_stock_names
from harp_dac.coding.weights.seanets import stored_name
from harp_dac.support.errors import UserError

_PARTS = ("encoder.", "quantizer.", "decoder.")
_MIMIS_PARTS = (*_PARTS, "encoder_transformer.", "decoder_transformer.", "downsample.", "upsample.")
_FIRST_CODEBOOKS = {
    "dac": "quantizer.quantizers.0.codebook.weight",
    "mimi": "quantizer.semantic_residual_vector_quantizer.layers.0.codebook.embed_sum",
    "encodec": "quantizer.layers.0.codebook.embed",
}
# `torch.compile` and activation checkpointing add these to the names of whatever they wrap.
_WRAPPERS = re.compile(r"\b(_orig_mod|_checkpoint_wrapped_module|_fsdp_wrapped_module)\.")
_RATE_NAMES = ("sample_rate", "sampling_rate")
# These keys hold settings or tensors, and do not say of which module.
_CONTAINER = re.compile(
    "(^|_)(args|cfg|conf|config|hparams|hyper_parameters|init_args|kwargs|metadata|params)$"
    "|^(module|state_dict)$"
)
_HARPS_CODEC = "model."
_HARPS_STATE = "_extra_state"  # [seed, calls, sample_rate, *group sizes]
_DEEPEST = 12  # levels of nested dicts


class Found(NamedTuple):
    """A codec within a file."""

    architecture: str
    prefix: str
    tensors: dict[str, Tensor]  # all that are under the prefix, with stock names
    sample_rate: int | None  # as a `Harp` around it has saved it
    notes: dict[str, object]  # that `Harp`'s groups, as in `Weights.notes`


def find_codec(content: object, path: Path, name: str | None = None) -> Found | None:
    """Return the codec in `content`, if any. Nested dicts add their keys to its prefix.

    Raises:
        UserError: if there are several, and `name` does not choose one by a part of its prefix.
    """
    tensors = {
        _WRAPPERS.sub("", key): value for key, value in _items(content) if isinstance(value, Tensor)
    }
    architecture, prefixes = _prefixes(tensors)
    if not prefixes:
        return None
    chosen = [prefix for prefix in prefixes if name is None or f".{name}." in f".{prefix}"]
    chosen = [prefix for prefix in prefixes if _title(prefix) == name] or chosen
    # A module that holds both a codec and the `Harp` around it saves one DAC under two names.
    if len({_addresses(_under(prefix, tensors)) for prefix in chosen}) == 1:
        chosen = [max(chosen, key=lambda prefix: _harps_key(prefix) in tensors)]
    if len(chosen) != 1:
        names = ", ".join(map(_title, prefixes))
        problem = (
            f"it holds several {'DACs' if architecture == 'dac' else 'codecs'}: {names}"
            if name is None
            else f"--name must choose one of {names}"
        )
        raise UserError(f"{path}: {problem}. {_how_to_import(path, '--name NAME')}")
    (prefix,) = chosen
    own = _under(prefix, tensors)
    if architecture == "dac":
        own = with_stock_names(own)
    else:
        own = {stored_name(key): x for key, x in own.items() if key.startswith(_MIMIS_PARTS)}
    state = tensors.get(_harps_key(prefix))
    if state is None or state.dim() != 1 or len(state) < 4:
        return Found(architecture, prefix, own, None, {})
    _, _, rate, *sizes = state.long().tolist()
    is_exact = state.element_size() >= 4  # A state dict that was cast to fp16 has 44096 for 44100.
    return Found(architecture, prefix, own, rate if is_exact else None, {"group_sizes": sizes})


def _under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): x for key, x in tensors.items() if key.startswith(prefix)}


def _addresses(tensors: Mapping[str, Tensor]) -> frozenset[int]:
    return frozenset(tensor.data_ptr() for tensor in own_tensors(tensors).values())


def keys_of_codecs(keys: Iterable[str]) -> list[str]:
    """Return those of a state dict's `keys` that `find_codec` reads."""
    plain = {key: _WRAPPERS.sub("", key) for key in keys}
    architecture, prefixes = _prefixes(plain.values())
    parts = _MIMIS_PARTS if architecture == "mimi" else _PARTS
    starts = [prefix + part for prefix in prefixes for part in parts]
    return [key for key in plain if plain[key].startswith((*starts, *map(_harps_key, prefixes)))]


def _prefixes(keys: Collection[str]) -> tuple[str, list[str]]:
    """Return the first architecture of which `keys` have any codecs, and those codecs' prefixes."""
    for architecture, marker in _FIRST_CODEBOOKS.items():
        if found := [key.removesuffix(marker) for key in keys if f".{key}".endswith(f".{marker}")]:
            return architecture, found
    return "", []


def _harps_key(prefix: str) -> str:
    """Return the key of the state of a `Harp` around the DAC at `prefix`."""
    return prefix.removesuffix(_HARPS_CODEC) + _HARPS_STATE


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


def recorded_rate(records: object, config: object, prefix: str, path: Path) -> int:
    """Return the sample rate of the DAC at `prefix`, from nested dicts or a config.json's content.

    A rate counts if it is filed under the DAC's own name. That of a module around the DAC, or of
    the whole file, counts if no other differs, unless it is in the config of another kind of model.

    Raises:
        UserError: if that leaves none, or several.
    """
    kind = str(config.get("model_type", "dac")) if isinstance(config, dict) else "dac"
    rates = {
        key.lstrip("."): int(text)
        for key, value in _items({"": records, "config": config})
        if key.rpartition(".")[2] in _RATE_NAMES
        and isinstance(value, int | float | str)
        and re.fullmatch(r"[1-9][0-9]{0,17}", text := str(value).removesuffix(".0"))
    }
    place = _modules_in(prefix)
    own_names = {"dac", *[name for name in place if name != "model"][-1:]}
    own, general = set(), set()
    for key, rate in rates.items():
        owners = _modules_in(key.rpartition(".")[0])
        is_around = owners == place[: len(owners)] or (owners == ["model"] and not place)
        if set(owners) & own_names and set(owners) <= {*place, "dac", "model"}:
            own.add(rate)
        elif is_around and ("dac" in kind or not key.startswith("config.")):
            general.add(rate)
    candidates = own or set(rates.values())
    if (own or general) and len(candidates) == 1:
        return candidates.pop()
    if rates:
        problem = "several sample rates" if own or general else "only other modules' sample rates"
        cause = f"it records {problem}: " + ", ".join(f"{k} {v}" for k, v in rates.items())
    elif path.suffix in (".safetensors", ".bin", ".json") and not config:
        cause = "it records no sample rate, and lacks a config.json, which has the sample rate"
    else:
        cause = "it records no sample rate"
    raise UserError(f"{path}: {cause}. {_how_to_import(path, '--sample_rate HZ')}")


def _modules_in(key: str) -> list[str]:
    """Return the names of modules in a dotted `key`: ["codec"] for "hparams.codec_config"."""
    return [name for part in key.lower().split(".") if (name := _CONTAINER.sub("", part))]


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
