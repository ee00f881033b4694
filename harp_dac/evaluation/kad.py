"""The Kernel Audio Distance (KAD) compares the distributions of two sets of audio embeddings.

A *row* is one embedding vector. A recording gives one row or several.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from harp_dac.data.audio.streams import Block
from harp_dac.evaluation._embeddings import EMBEDDERS
from harp_dac.evaluation._hub import Pretrained, require
from harp_dac.evaluation._mmd import Bandwidth, EmbeddingSet, kad_by_file

CLIP_SECONDS = 10
"""The length of the longest clip that an `Embedding` is given by default, in seconds."""


def _even_clips(samples: Block, rate: int) -> list[Block]:
    """Split a recording into the fewest equal clips of at most `CLIP_SECONDS`."""
    return np.array_split(samples, math.ceil(len(samples) / (CLIP_SECONDS * rate)))


@dataclass(frozen=True)
class Embedding:
    """A map from audio to embedding vectors, whose distributions KAD compares.

    Attributes:
        name: The name that is reported with every score, because KADs from different embeddings
            cannot be compared.
        embed: `embed(samples, rate)` maps a mono clip [samples] at `rate` Hz to one vector
            [width], or to several [vectors, width].
        version: Results are cached by `name` and `version`. Change either when `embed` changes.
        clips: `clips(samples, rate)` cuts a recording into the clips that `embed` is given. By
            default they are of equal length, and at most `CLIP_SECONDS` long.
        device: The torch device on which KAD is computed from the vectors.
    """

    name: str
    embed: Callable[[Block, int], ArrayLike]
    version: str = ""
    clips: Callable[[Block, int], Iterable[Block]] = _even_clips
    device: str = "cpu"

    def rows(self, samples: Block, rate: int) -> list[NDArray[np.floating]]:
        """Return the embedding vectors, each [width], of a mono recording [samples] at `rate` Hz.

        They are those of all its clips, in order.
        """
        rows: list[NDArray[np.floating]] = []
        for clip in self.clips(samples, rate):
            embedded = np.atleast_2d(np.asarray(self.embed(clip, rate)))
            if embedded.dtype != np.float16:
                embedded = embedded.astype(np.float32)
            rows.extend(embedded)
        return rows


def kad(reference: ArrayLike, evaluated: ArrayLike, bandwidth: Bandwidth = "reference") -> float:
    """Return the Kernel Audio Distance between two sets of embedding vectors.

    It is 100 times the unbiased estimate of their squared maximum mean discrepancy (MMD), under
    the kernel exp(-d^2 / (2 sigma^2)) of the Euclidean distance d.

    Args:
        reference: The embedding vectors [n, width] of the original audio.
        evaluated: The embedding vectors [m, width] of the decoded audio.
        bandwidth: The set whose median pairwise distance is sigma. With "reference", all
            systems share one kernel. kadtk's code uses "evaluated".

    Returns:
        The distance, which can be negative. It is NaN if a set has fewer than two vectors, or if
        sigma is zero.
    """
    reference_set = EmbeddingSet([np.asarray(reference, float)])
    evaluated_set = EmbeddingSet([np.asarray(evaluated, float)])
    value, _ = kad_by_file(reference_set, evaluated_set, bandwidth)
    return value


def load_embedding(source: str, device: str = "auto") -> Embedding:
    """Load a Hugging Face CLAP, wav2vec2 or Whisper model as an embedding for KAD, as in kadtk.

    Args:
        source: The model's hub name, or its folder.
        device: "auto", "cpu" or "cuda".

    Returns:
        The embedding, for the argument `embedding` of `evaluate`.

    Raises:
        UserError: if the model cannot be downloaded or read, or is of another kind.
    """
    return _load(source, device, "a CLAP, wav2vec2 or Whisper model", list(EMBEDDERS))


def _load(source: str, device: str, wanted: str, model_types: list[str]) -> Embedding:
    """Load a model of one of the `model_types`, which `wanted` describes in error messages."""
    require("--kad", "transformers", "transformers")
    files = Pretrained("--kad", source, wanted, device)
    if files.model_type not in model_types:
        raise files.refusal(f"its model_type is {files.model_type}")
    embedder = EMBEDDERS[files.model_type](files)
    name = f"{files.model_type}:{source}"
    return Embedding(name, embedder.embed, files.version, embedder.clips, str(files.device))
