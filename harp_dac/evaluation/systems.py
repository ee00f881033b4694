"""What is compared: checkpoints, and folders of audio decoded elsewhere."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harp_dac.coding.codec import CHUNK_SECONDS, Codec, ModelCodec, input_gain
from harp_dac.coding.weights import find_weights, read_weights
from harp_dac.data.decoding import UnreadableAudio
from harp_dac.data.listing import Finder, Skipped
from harp_dac.data.streams import Block, cut, read_mono, resampled
from harp_dac.support.devices import choose_device
from harp_dac.support.errors import UserError
from harp_dac.support.text import printable

DEFAULT_RATE = 44100


@dataclass(frozen=True)
class Reference:
    path: str
    relative: str

    @property
    def name(self) -> str:
        return printable(self.relative)

    @property
    def domain(self) -> str:
        """The first sub-folder, if there is one."""
        return self.name.partition("/")[0] if "/" in self.name else ""


def find_references(
    source: str, without: Path | None = None
) -> tuple[list[Reference], list[Skipped]]:
    """The audio of a folder or manifest, but for our own output in the folder `without`."""
    finder, root = Finder(), os.path.expanduser(source)
    paths = list(finder.list_source(root))
    if without:
        ours = tuple(
            os.path.abspath(without / name) + os.sep
            for name in ("examples", "increments", "configs")
        )
        paths = [path for path in paths if not os.path.abspath(path).startswith(ours)]
    if not os.path.isdir(root):
        root = os.path.commonpath([os.path.dirname(os.path.abspath(path)) for path in paths])
    return [Reference(path, os.path.relpath(path, root)) for path in paths], finder.skipped


def spread_over_domains(references: Sequence[Reference]) -> list[Reference]:
    """The references with the domains taking turns."""
    seen: dict[str, int] = defaultdict(int)

    def turn(reference: Reference) -> int:
        seen[reference.domain] += 1
        return seen[reference.domain]

    return sorted(references, key=turn)


class System(ABC):
    name: str
    source: str

    @abstractmethod
    def tiers(self) -> list[dict[str, Any]]:
        """Each tier's `tier`, `n_quantizers` and `kbps`, None where unknown."""

    @abstractmethod
    def fingerprint(self, reference: Reference) -> str:
        """Changes whenever this system's decode of `reference` may."""

    @abstractmethod
    def decode(
        self, reference: Reference, rate: int, span: tuple[float, float] | None = None
    ) -> Iterator[Block]:
        """Blocks [tiers, samples] at `rate`, of the whole or of (start, length) in seconds."""


def read_span(path: str, rate: int, span: tuple[float, float] | None) -> Iterator[Block]:
    blocks = read_mono(path, rate)
    return cut(blocks, round(span[0] * rate), round(span[1] * rate)) if span else blocks


def file_stamp(path: str) -> str:
    try:
        status = os.stat(path)
    except OSError as error:
        raise UnreadableAudio(error.strerror) from None
    return f"{os.path.abspath(path)!r}:{status.st_size}:{status.st_mtime_ns}"


@dataclass
class Checkpoint(System):
    name: str
    source: str
    codec: Codec
    digest: str
    notes: dict[str, Any]
    chunk_seconds: float = CHUNK_SECONDS

    def tiers(self) -> list[dict[str, Any]]:
        groups = self.codec.groups
        pairs = enumerate(zip(groups.tiers, groups.bitrates, strict=True), start=1)
        return [{"tier": tier, "n_quantizers": n, "kbps": bits / 1000} for tier, (n, bits) in pairs]

    def fingerprint(self, reference: Reference) -> str:
        return f"{self.digest}:{self.codec.groups.tiers}"

    def decode(
        self,
        reference: Reference,
        rate: int,
        span: tuple[float, float] | None = None,
        tiers: Sequence[int] | None = None,
        code_counts: NDArray[np.int64] | None = None,
    ) -> Iterator[Block]:
        own_rate = self.codec.groups.sample_rate
        gain = input_gain(read_span(reference.path, own_rate, span), own_rate)
        blocks = read_span(reference.path, own_rate, span)
        tiers = tiers or self.codec.groups.tiers
        return resampled(
            self.codec.stream(blocks, gain, tiers, code_counts, self.chunk_seconds), own_rate, rate
        )


class Estimates(System):
    """Audio paired with the references by relative path, whatever its extension."""

    def __init__(self, name: str, source: str):
        self.name, self.source = name, source
        if not os.path.isdir(os.path.expanduser(source)):
            raise UserError(f"--estimate {source}: no such folder")
        files, self.skipped = find_references(source)
        self._by_stem: dict[str, list[Reference]] = defaultdict(list)
        for file in files:
            self._by_stem[os.path.splitext(file.relative)[0]].append(file)

    def tiers(self) -> list[dict[str, Any]]:
        return [{"tier": 1, "n_quantizers": None, "kbps": None}]

    def fingerprint(self, reference: Reference) -> str:
        return file_stamp(self._partner(reference).path)

    def decode(
        self, reference: Reference, rate: int, span: tuple[float, float] | None = None
    ) -> Iterator[Block]:
        partner = self._partner(reference)
        try:
            yield from read_span(partner.path, rate, span)
        except UnreadableAudio as cause:
            raise UnreadableAudio(f"its estimate {partner.name}: {cause}") from None

    def unpaired(self, references: Sequence[Reference]) -> list[Reference]:
        names = {n for r in references for n in (r.relative, os.path.splitext(r.relative)[0])}
        return [
            file for stem, files in self._by_stem.items() if stem not in names for file in files
        ]

    def _partner(self, reference: Reference) -> Reference:
        # Some tools replace the extension, and some append theirs.
        stem = os.path.splitext(reference.relative)[0]
        found = self._by_stem.get(reference.relative) or self._by_stem.get(stem, [])
        found = [file for file in found if file.relative == reference.relative] or found
        if not found:
            raise UnreadableAudio("missing pair: there is no estimate of it")
        if len(found) > 1:
            raise UnreadableAudio(f"ambiguous pair: {' and '.join(file.name for file in found)}")
        return found[0]


def load_systems(
    weights: Sequence[str] = (),
    estimates: Sequence[str] = (),
    tiers: Sequence[int] | None = None,
    device: str = "auto",
    chunk_seconds: float = CHUNK_SECONDS,
) -> list[System]:
    """Each source is a path, or NAME=PATH."""
    if not weights and not estimates:
        raise UserError("nothing to compare: give --weights, --estimate or both")
    place = choose_device(device)
    named = _named([*weights, *estimates])
    systems: list[System] = []
    for name, source in named[: len(weights)]:
        found = read_weights(find_weights(source))
        model = found.build()
        groups = found.groups(model)
        if tiers:
            if (
                list(tiers) != sorted(set(tiers))
                or not 1 <= tiers[0] <= tiers[-1] <= model.n_codebooks
            ):
                raise UserError(
                    f"--tiers must rise within 1..{model.n_codebooks}, the codebooks of {source}"
                )
            groups = replace(groups, sizes=np.diff([0, *tiers]).tolist())
        with found.path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        codec = ModelCodec(model, groups, place)
        systems.append(Checkpoint(name, source, codec, digest, found.notes, chunk_seconds))
    return systems + [Estimates(name, source) for name, source in named[len(weights) :]]


def load_checkpoints(
    weights: Sequence[str], tiers: Sequence[int] | None = None, device: str = "auto"
) -> list[Checkpoint]:
    return [s for s in load_systems(weights, (), tiers, device) if isinstance(s, Checkpoint)]


def common_rate(systems: Sequence[System]) -> int:
    rates = [s.codec.groups.sample_rate for s in systems if isinstance(s, Checkpoint)]
    return max(rates, default=DEFAULT_RATE)


def _named(sources: Sequence[str]) -> list[tuple[str, str]]:
    """Name each source by the fewest parts of its path that tell it from the others."""
    given, parts = [], []
    for source in sources:
        name, equals, path = source.partition("=")
        is_named = bool(equals and name) and "/" not in name and not os.path.exists(source)
        given.append(path if is_named else source)
        steps = list(Path(os.path.abspath(source)).parts[1:])
        while len(steps) > 1 and steps[-1] in ("weights.pth", "dac", "bscodec", "latest"):
            if steps[-1] == "dac" and not os.path.isfile(os.path.join("/", *steps, "weights.pth")):
                break  # a run that happens to be called dac
            steps.pop()
        parts.append(
            [name]
            if is_named
            else [*steps[:-1], steps[-1].removesuffix(".pth")]
            if steps
            else ["root"]
        )
    for depth in range(1, max(map(len, parts)) + 1):
        names = [printable("/".join(steps[-depth:])) for steps in parts]
        if len(set(names)) == len(names):
            return list(zip(names, given, strict=True))
    raise UserError("two systems have the same name or path. Name them as NAME=PATH.")
