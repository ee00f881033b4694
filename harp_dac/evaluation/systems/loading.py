"""Name and load systems, from arguments of the form PATH or NAME=PATH."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import torch

from harp_dac.coding.codec import CHUNK_SECONDS, ModelCodec
from harp_dac.coding.weights.loading import find_weights, read_weights
from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.checkpoint import Checkpoint
from harp_dac.evaluation.systems.decodes import Decodes
from harp_dac.evaluation.systems.estimates import Estimates
from harp_dac.support.devices import choose_device
from harp_dac.support.errors import UserError, suggestion
from harp_dac.support.text import printable

# Every run has these at the end of its weights' path, so they tell no two runs apart.
_STANDARD_PARTS = ("weights.pth", "dac", "bscodec", "latest")
_UNNAMED = "decodes"


class NamedSource(NamedTuple):
    """A command-line argument of the form PATH or NAME=PATH, which gives one system.

    Attributes:
        path: Its PATH.
        name: The system's unique name in the results.
        label: What other flags call it: its NAME if it has one, and otherwise `name`.
        pool: Its NAME if other arguments share that, and otherwise None.
    """

    path: str
    name: str
    label: str
    pool: str | None


def load_systems(
    weights: Sequence[str] = (),
    estimates: Sequence[str] = (),
    tiers: Sequence[int] | None = None,
    device: str = "auto",
    chunk_seconds: float = CHUNK_SECONDS,
    bitrates: Mapping[str, float | Sequence[float]] | None = None,
) -> list[System]:
    """Load models, and other codecs' decoded audio, as systems for `evaluate` or `analyze`.

    Args:
        weights: Files of weights, run folders or released models, each as PATH or NAME=PATH.
            Those that share a NAME count as one recipe with different random seeds: a pool.
        estimates: Folders or lists of audio that other codecs decoded, named in the same way.
            Those of one NAME are that system's tiers if their bitrates differ, and else its seeds.
        tiers: Each tier's number of codebooks; by default each model's own groups.
        device: "auto", "cpu" or "cuda".
        chunk_seconds: The length of the chunks in which a model codes a file, in seconds. Shorter
            ones need less memory. It can change a code, but only through rounding.
        bitrates: The estimates' bitrates in kbps, by name. A name that several estimates share has
            one bitrate for all, or a list with one for each.

    Returns:
        The models and then the estimates, in the order given.

    Raises:
        UserError: if there is no source, one cannot be read, or an argument does not fit them.
    """
    if not weights and not estimates:
        raise UserError("nothing to compare: give --weights, --estimate or both")
    torch_device = choose_device(device)
    bitrates = bitrates or {}
    sources = name_sources([*weights, *estimates])
    model_sources = sources[: len(weights)]
    estimate_sources = sources[len(weights) :]
    known = [source.label for source in estimate_sources]
    for name in bitrates:
        if name not in known:
            raise UserError(f"--bitrate: no estimate is called {name}.{suggestion(name, known)}")

    systems: list[System] = []
    for source in model_sources:
        systems.append(_load_checkpoint(source, tiers, torch_device, chunk_seconds))
    for label in dict.fromkeys(known):
        own = [source for source in estimate_sources if source.label == label]
        systems += _load_estimates(own, bitrates.get(label))
    return systems


def _load_estimates(
    sources: Sequence[NamedSource], bitrates: float | Sequence[float] | None
) -> list[System]:
    """Make the estimates of one name into a system for each seed, with a tier for each bitrate."""
    label = printable(sources[0].label)
    _check_distinct([source.path for source in sources], f"--estimate {label}")
    rates: list[float | None] = [*bitrates] if isinstance(bitrates, Sequence) else [bitrates]
    if len(rates) not in (1, len(sources)):
        raise UserError(
            f"--bitrate: {label} has {len(rates)} bitrates and {len(sources)} estimates. "
            "Give one bitrate for each estimate, in the same order."
        )
    by_rate: dict[float | None, list[Estimates]] = {}
    for source, kbps in zip(sources, cycle(rates)):
        by_rate.setdefault(kbps, []).append(Estimates(source.name, source.path, kbps))
    if len({len(seeds) for seeds in by_rate.values()}) > 1:
        raise UserError(f"--bitrate: {label} needs equally many estimates at each of its bitrates")
    seeds = list(
        zip(*(by_rate[rate] for rate in sorted(by_rate, key=lambda r: r or 0)), strict=True)
    )
    systems: list[System] = []
    for source, tiers in zip(sources, seeds, strict=False):
        # A model may have this name too, and `pools_of` then refuses both.
        is_alone = len(seeds) == 1 and len(tiers) > 1 and source.name == f"{label} #1"
        name = label if is_alone else source.name
        systems.append(Decodes(name, tiers, is_layered=False) if tiers[1:] else tiers[0])
        systems[-1].pool = None if is_alone else source.pool
    return systems


def _check_distinct(paths: Sequence[str], flag: str) -> None:
    if len({os.path.realpath(os.path.expanduser(path)) for path in paths}) < len(paths):
        raise UserError(f"{flag}: the same audio is given twice")


def load_checkpoints(
    weights: Sequence[str], tiers: Sequence[int] | None = None, device: str = "auto"
) -> list[Checkpoint]:
    """Call `load_systems` with models only, and return them with the type `Checkpoint`."""
    return cast(list[Checkpoint], load_systems(weights, (), tiers, device))


def load_decodes(sources: Sequence[str]) -> list[Decodes]:
    """Make systems for `analyze` from audio that other codecs decoded at several bitrates.

    Args:
        sources: Each folder, list or pattern, as PATH or NAME=PATH. Those of one NAME are the
            tiers of one codec, from the lowest bitrate up. So are all that have no NAME.

    Returns:
        A system for each name.
    """
    by_name: dict[str, list[str]] = {}
    for source in sources:
        name, path = split_name(source)
        by_name.setdefault(printable(name or _UNNAMED), []).append(path)
    systems = []
    for name, paths in by_name.items():
        if len(paths) < 2:
            raise UserError(
                f"--decodes {name}: order takes two bitrates or more. "
                f"Give each the same name, as in {name}=LOW {name}=HIGH."
            )
        _check_distinct(paths, f"--decodes {name}")
        try:
            tiers = [Estimates(name, path) for path in paths]
        except UserError as error:
            raise UserError(f"--decodes {str(error).removeprefix('--estimate ')}") from None
        systems.append(Decodes(name, tiers, is_layered=True))
    return systems


def _load_checkpoint(
    source: NamedSource, tiers: Sequence[int] | None, device: torch.device, chunk_seconds: float
) -> Checkpoint:
    weights = read_weights(find_weights(source.path))
    model = weights.build()
    groups = weights.groups(model)
    if tiers:
        is_rising = list(tiers) == sorted(set(tiers))
        if not is_rising or tiers[0] < 1 or tiers[-1] > groups.n_codebooks:
            raise UserError(
                f"--tiers must rise within 1..{groups.n_codebooks}, the codebooks of {source.path}"
            )
        groups = replace(groups, sizes=np.diff([0, *tiers]).tolist())
    codec = ModelCodec(model, groups, device)
    system = Checkpoint(
        source.name, source.path, codec, weights.digest(), weights.notes, chunk_seconds
    )
    system.pool = source.pool
    system.shape = {name: own for name, own in weights.kwargs.items() if name != "config"}
    return system


def name_sources(arguments: Sequence[str]) -> list[NamedSource]:
    """Give each PATH or NAME=PATH a unique name. Raise a `UserError` if that is not possible."""
    parsed = [split_name(argument) for argument in arguments]
    uses = Counter(given for given, _ in parsed)
    sources = []
    for (given, path), name in zip(parsed, _unique_names(arguments), strict=True):
        pool = printable(given) if given and uses[given] > 1 else None
        sources.append(NamedSource(path, name, given or name, pool))
    return sources


def split_name(argument: str) -> tuple[str | None, str]:
    """Return an argument's NAME, or None if it has none, and its PATH.

    An existing path is never split, even if it holds an equals sign.
    """
    name, equals, path = argument.partition("=")
    if equals and name and "/" not in name and not os.path.exists(argument):
        return name, path
    return None, argument


def _unique_names(arguments: Sequence[str]) -> list[str]:
    """Return a different name for each argument.

    A NAME that is given several times is numbered, as in "harp #2". An argument without a NAME
    gets the fewest final parts of its path that tell all the systems apart.
    """
    given_names = [split_name(argument)[0] for argument in arguments]
    seen: Counter[str] = Counter()
    all_parts = []
    for argument, name in zip(arguments, given_names, strict=True):
        if name is None:
            all_parts.append(_telling_parts(argument))
        elif given_names.count(name) > 1:
            seen[name] += 1
            all_parts.append([f"{name} #{seen[name]}"])
        else:
            all_parts.append([name])
    for depth in range(1, max(map(len, all_parts)) + 1):
        names = [printable("/".join(parts[-depth:])) for parts in all_parts]
        if len(set(names)) == len(names):
            return names
    raise UserError("two systems have the same name or path. Name them as NAME=PATH.")


def _telling_parts(path: str) -> list[str]:
    """Return the parts of the absolute `path`, without an ending like latest/dac/weights.pth."""
    parts = list(Path(os.path.abspath(path)).parts[1:])
    while len(parts) > 1 and parts[-1] in _STANDARD_PARTS:
        if parts[-1] == "dac" and not os.path.isfile(os.path.join("/", *parts, "weights.pth")):
            break  # This is a run that happens to be called dac.
        parts.pop()
    if not parts:
        return ["root"]
    return [*parts[:-1], parts[-1].removesuffix(".pth")]
