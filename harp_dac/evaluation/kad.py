"""Kernel Audio Distance, and the embeddings that it is measured in."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import soxr
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from harp_dac.data.streams import Block
from harp_dac.evaluation.systems import file_stamp
from harp_dac.support.devices import choose_device
from harp_dac.support.errors import UserError

Bandwidth = Literal["reference", "evaluated"]

CLIP_SECONDS = 10
_MEDIAN_POINTS = 8000
_BLOCK = 2048


@dataclass(frozen=True)
class Embedding:
    """`embed(samples, rate)` maps a mono clip of up to 10 s to a vector, or to rows of them.

    Scores compare only under one embedding, so each is reported with `name`. Results are
    kept by name and `version`: change either when the function changes.
    """

    name: str
    embed: Callable[[Block, int], ArrayLike]
    version: str = ""

    def rows(self, samples: Block, rate: int) -> list[NDArray[np.float32]]:
        count = math.ceil(len(samples) / (CLIP_SECONDS * rate))
        clips = np.array_split(samples, count)
        return [
            row
            for clip in clips
            for row in np.atleast_2d(np.asarray(self.embed(clip, rate), np.float32))
        ]


def kad(reference: ArrayLike, evaluated: ArrayLike, bandwidth: Bandwidth = "reference") -> float:
    """100 x the unbiased squared MMD under exp(-d^2 / 2 sigma^2); NaN if it is undefined.

    sigma is the median pairwise distance within the reference set, so that systems share a
    kernel. kadtk's code takes it from the evaluated set.
    """
    x, y = (torch.from_numpy(np.asarray(rows, float)) for rows in (reference, evaluated))
    if min(len(x), len(y)) < 2:
        return math.nan
    points = x if bandwidth == "reference" else y
    sample = torch.randperm(len(points), generator=torch.Generator().manual_seed(0))[
        :_MEDIAN_POINTS
    ]
    sigma = float(torch.pdist(points[sample]).median())
    if not sigma > 0:
        return math.nan

    def kernel_sum(first: Tensor, second: Tensor) -> float:
        return sum(
            float(torch.exp(-torch.cdist(block, second).square() / (2 * sigma**2)).sum())
            for block in first.split(_BLOCK)
        )

    within = sum((kernel_sum(s, s) - len(s)) / (len(s) * (len(s) - 1)) for s in (x, y))
    return 100 * (within - 2 * kernel_sum(x, y) / (len(x) * len(y)))


def load_clap(source: str, device: str = "auto") -> Embedding:
    """A Hugging Face CLAP model, by its hub name or its folder."""
    try:
        import transformers
    except ImportError:
        raise UserError(
            "--kad needs an extra: in the checkout, pip install '.[transformers]'"
        ) from None
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    place = os.path.expanduser(source)
    if os.path.isfile(place):  # the weights, with their config beside them
        place = os.path.dirname(os.path.abspath(place))
    if not os.path.isdir(place) and (place.count("/") != 1 or place.startswith(("/", "."))):
        raise UserError(
            f"--kad {source}: no such folder, and not a hub name such as laion/clap-htsat-unfused"
        )
    try:
        features = transformers.ClapFeatureExtractor.from_pretrained(place)
        loaded: Any = transformers.ClapModel.from_pretrained(
            place, output_loading_info=True, weights_only=True
        )
    except Exception as error:  # the hub client, safetensors and json each raise their own
        raise UserError(
            f"--kad {source}: cannot load a CLAP model: {str(error).splitlines()[0]}"
        ) from None
    model, report = loaded
    if missing := sorted(name for name in report["missing_keys"] if name.startswith("audio_")):
        raise UserError(f"--kad {source}: not a whole CLAP model: {missing[0]} is missing")
    target = choose_device(device)
    encoder, projection = (
        model.audio_model.to(target).eval(),
        model.audio_projection.to(target).eval(),
    )

    @torch.no_grad()
    def embed(samples: Block, rate: int) -> NDArray:
        # Cut here, because the extractor would crop a longer clip at random.
        samples = soxr.resample(samples, rate, features.sampling_rate)[: features.nb_max_samples]
        inputs = features(samples, sampling_rate=features.sampling_rate, return_tensors="pt")
        vector = projection(encoder(**inputs.to(target)).pooler_output)
        return torch.nn.functional.normalize(vector).cpu().numpy()

    files = sorted(os.scandir(place), key=lambda f: f.name) if os.path.isdir(place) else []
    return Embedding(f"clap:{source}", embed, " ".join(file_stamp(file.path) for file in files))
