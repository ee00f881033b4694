"""Scoring one system on one file, and keeping the result."""

import hashlib
import json
import math
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from numpy.typing import NDArray

from harp_dac import __version__
from harp_dac.data.decoding import UnreadableAudio
from harp_dac.data.streams import Stacked, windows
from harp_dac.evaluation import perceptual
from harp_dac.evaluation.kad import Embedding
from harp_dac.evaluation.metrics import BANDS, CONTEXT, SignalScores, suspected_offset
from harp_dac.evaluation.opus import Opus
from harp_dac.evaluation.order import IncrementSpectra
from harp_dac.evaluation.systems import Checkpoint, Estimates, Reference, System
from harp_dac.method.groups import PAPER_BAND_EDGES, StageGroups
from harp_dac.method.measures import usage_and_entropy
from harp_dac.support.outputs import replacing

# STOI, PESQ and ViSQOL need a whole signal, so a longer file is scored in such segments.
SEGMENT_SECONDS = 30
_SILENT = 1e-8  # of the reference's energy
_RULES = 2  # raise it with any change to a score, so that no cache serves the old one
_ROUNDING = 2  # samples by which resampling may change a length


@dataclass(frozen=True)
class Settings:
    rate: int
    perceptual: tuple[str, ...] = ("stoi",)
    embedding: Embedding | None = None


@dataclass
class FileScores:
    seconds: float
    scores: dict[str, list[float]]  # by metric, for each tier
    problems: list[str]
    arrays: dict[str, NDArray] = field(default_factory=dict)  # code counts and embeddings


def segment_size(rate: int) -> int:
    return math.ceil(SEGMENT_SECONDS * rate / CONTEXT) * CONTEXT


def score_file(system: System, reference: Reference, settings: Settings) -> FileScores:
    """Raises `UnreadableAudio` if the reference or its estimate cannot be used."""
    parts = [_score_signal(system, signal, settings) for signal in reference.signals()]
    result = parts[0]
    if len(parts) > 1:
        scores = {
            name: _weighted_mean(np.array([p.scores[name] for p in parts]), [1] * len(parts))
            for name in result.scores
        }
        join: dict[str, Any] = {"codes": sum, "embeddings": partial(np.concatenate, axis=1)}
        arrays = {name: join[name]([p.arrays[name] for p in parts]) for name in result.arrays}
        problems = list(dict.fromkeys(problem for part in parts for problem in part.problems))
        problems.append("its channels cancel in their mean, so they are scored one by one")
        result = FileScores(result.seconds, scores, problems, arrays)

    wanted = min(settings.rate, reference.own_rate())
    held = min(wanted, system.own_rate(reference) or wanted)
    for band, lowest in zip(BANDS, PAPER_BAND_EDGES, strict=False):
        if lowest >= held / 2:
            result.scores[f"snr_{band}"] = [math.nan] * len(system.tiers())
    if held < wanted:
        result.problems.append(
            f"lower sample rate: the decode is at {held} Hz but is compared at {settings.rate} Hz, "
            f"so it holds nothing above {held / 2000:g} kHz"
        )
    return result


def _score_signal(system: System, reference: Reference, settings: Settings) -> FileScores:
    rate, n_tiers = settings.rate, len(system.tiers())
    arrays: dict[str, NDArray] = {}
    problems: list[str] = []
    if isinstance(system, Checkpoint):
        groups = system.codec.groups
        arrays["codes"] = np.zeros((groups.n_codebooks, groups.codebook_size), np.int64)
        decodes = system.decode(reference, rate, code_counts=arrays["codes"])
    elif isinstance(system, Opus):
        decodes = system.decode(reference, rate, bits=(bits := np.zeros(n_tiers)))
    else:
        decodes = system.decode(reference, rate)
    both, energies = Stacked(reference.read(rate), decodes), np.zeros(1 + n_tiers)

    signal, spectra = SignalScores(rate), IncrementSpectra(rate)
    segments: dict[str, list[list[float]]] = {name: [] for name in settings.perceptual}
    lengths, embeddings = [], []
    for window in windows(both, segment_size(rate), CONTEXT):
        own = window.own
        if not np.isfinite(own).all():
            raise UnreadableAudio("its decode holds NaN or infinite values")
        signal.add(window)
        energies += own.var(1, dtype=float) * window.length
        if isinstance(system, Checkpoint):
            spectra.add(window, list(range(1, n_tiers + 1)))
        elif (
            isinstance(system, Estimates)
            and not problems
            and (lag := suspected_offset(own[0], own[1], rate))
        ):
            problems.append(
                f"suspected time offset: the estimate is {abs(lag)} samples "
                f"({1000 * abs(lag) / rate:.2f} ms) {'late' if lag > 0 else 'early'}"
            )
        for name, rows in segments.items():
            rows.append([perceptual.score(name, own[0], decode, rate) for decode in own[1:]])
        if settings.embedding:
            embeddings.append(np.array([settings.embedding.rows(channel, rate) for channel in own]))
        lengths.append(window.length)
    if not lengths:
        raise UnreadableAudio("too short to hold a sample at the evaluation's rate")

    scores = signal.results()
    scores |= {name: _weighted_mean(np.array(rows), lengths) for name, rows in segments.items()}
    if energies[-1] < _SILENT * energies[0]:
        problems.append("silent decode: it is over 80 dB weaker than the reference")
    if isinstance(system, Opus):
        scores["kbps"] = (bits * rate / sum(lengths) / 1000).tolist()
    elif isinstance(system, Checkpoint):
        scores["centroid"] = spectra.results()["centroid"]
        scores |= code_scores(arrays["codes"], groups)
    elif abs(both.lengths[0] - both.lengths[1]) > _ROUNDING:
        problems.append(
            f"unequal lengths: reference {both.lengths[0]} samples, estimate {both.lengths[1]}; "
            "scored on the common part"
        )
    if embeddings:
        arrays["embeddings"] = np.concatenate(embeddings, axis=1)  # [1 + tiers, clips, width]
    return FileScores(sum(lengths) / rate, scores, problems, arrays)


def code_scores(counts: NDArray, groups: StageGroups) -> dict[str, list[float]]:
    """Each tier's bitrate under ideal entropy coding, and mean share of entries in use."""
    usage, bits = usage_and_entropy(torch.from_numpy(counts))
    return {
        "entropy_kbps": [float(bits[:n].sum()) * groups.frame_rate / 1000 for n in groups.tiers],
        "codebook_usage": [float(usage[:n].mean()) for n in groups.tiers],
    }


def kept_scores(
    system: System, reference: Reference, settings: Settings, cache: Path
) -> FileScores:
    """`score_file`, unless `cache` holds its result for these very files and settings."""
    embedding = settings.embedding and (settings.embedding.name, settings.embedding.version)
    identity = (__version__, _RULES, reference.stamp(), system.fingerprint(reference))
    key = repr((*identity, settings.rate, settings.perceptual, embedding))
    path = cache / f"{hashlib.sha256(key.encode()).hexdigest()}.npz"
    try:
        with np.load(path, allow_pickle=False) as kept:
            arrays = dict(kept)
        return FileScores(*json.loads(str(arrays.pop("json"))), arrays=arrays)  # type: ignore[misc]
    except (OSError, EOFError, ValueError, KeyError, BadZipFile):
        result = score_file(system, reference, settings)
    text = json.dumps([result.seconds, result.scores, result.problems])
    with replacing(path) as file:
        np.savez_compressed(file, allow_pickle=False, json=text, **result.arrays)
    return result


def _weighted_mean(rows: NDArray, weights: list[int]) -> list[float]:
    """Over the rows in which each column is defined."""
    with np.errstate(invalid="ignore"):
        return (weights @ np.nan_to_num(rows) / (weights @ np.isfinite(rows))).tolist()
