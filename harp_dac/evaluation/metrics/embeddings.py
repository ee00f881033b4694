"""Run pretrained models as embeddings for KAD, in the way that kadtk 1.1.0 does.

A *row* is one embedding vector. A recording gives one row or several, depending on the model.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import soxr
import torch
import torchaudio
from numpy.typing import NDArray
from torch import Tensor

from harp_dac.data.audio.streams import Block
from harp_dac.evaluation.metrics.pretrained import Pretrained

_LARGEST_FILTER = 10**6  # In taps. It grows with the product of the two rates in lowest terms.


def _resampled(samples: Block, rate: int, new_rate: int) -> Block:
    """Resample with kadtk's filter where that is practical, because another moves KAD by 2%."""
    if rate * new_rate // math.gcd(rate, new_rate) ** 2 > _LARGEST_FILTER:
        return soxr.resample(samples, rate, new_rate)
    return _resampler(rate, new_rate)(torch.tensor(samples, dtype=torch.float32)).numpy()


@functools.lru_cache(8)
def _resampler(rate: int, new_rate: int) -> torch.nn.Module:
    """Return a Kaiser-windowed sinc resampler with kadtk's settings."""
    return torchaudio.transforms.Resample(
        rate,
        new_rate,
        resampling_method="sinc_interp_kaiser",
        lowpass_filter_width=64,
        rolloff=0.9475937167399596,
        beta=14.769656459379492,
    )


class Embedder(ABC):
    """A pretrained model that turns audio into embedding vectors for KAD, as kadtk runs it.

    Its `rate` is the model's sample rate in Hz, and `seconds` is the length of the longest clip
    that the model is given.
    """

    rate: int
    seconds: int

    def __init__(self, files: Pretrained):
        self.files = files

    def clips(self, samples: Block, rate: int) -> Iterator[Block]:
        """Yield the clips to embed of a recording [samples]: by default, its first `seconds`."""
        yield samples[: self.seconds * rate]

    def embed(self, samples: Block, rate: int) -> NDArray[np.float16]:
        """Return the embedding vectors [vectors, width] of a mono clip [samples] at `rate` Hz."""
        with self.files.running():
            samples = _resampled(samples, rate, self.rate)[: self.seconds * self.rate]
            # kadtk passes its audio through 16-bit files, and stores its rows in half precision.
            samples = np.clip(np.round(samples * 2**15), -(2**15), 2**15 - 1) / np.float32(2**15)
            return self._rows(samples).cpu().numpy().astype(np.float16)

    @abstractmethod
    def _rows(self, samples: Block) -> Tensor:
        """Return the embedding vectors [vectors, width] of a clip that is at the model's rate."""


class Wav2Vec2(Embedder):
    """An embedder whose vectors are wav2vec2's last hidden state, averaged over each second."""

    seconds = 6 * 60
    _RECEPTIVE_FIELD = 400  # The samples that its convolutions need for one frame.

    def __init__(self, files: Pretrained):
        from transformers import Wav2Vec2FeatureExtractor, Wav2Vec2Model

        super().__init__(files)
        with files.loading():
            self.features = Wav2Vec2FeatureExtractor.from_pretrained(files.location)
        self.rate = self.features.sampling_rate
        # Checkpoints for recognition lack the mask's embedding, which only training uses.
        self.model: torch.nn.Module = files.load(Wav2Vec2Model, ("feature_", "encoder."))
        self.model.to(files.device)

    def _rows(self, samples: Block) -> Tensor:
        samples = np.pad(samples, (0, max(0, self._RECEPTIVE_FIELD - len(samples))))
        inputs = self.features(samples, sampling_rate=self.rate, return_tensors="pt")
        frames = self.model(inputs.input_values.to(self.files.device)).last_hidden_state[0]
        # kadtk fails on a file of less than a second. Here such a file gives one row.
        frames_per_second = int(len(frames) / (len(samples) / self.rate))
        block = min(len(frames), frames_per_second)
        return frames.unfold(0, block, block).mean(-1)


class Whisper(Embedder):
    """An embedder that gives two vectors for the first 30 s of a recording.

    They are the last hidden states of Whisper's decoder when its prompt is two start tokens.
    """

    seconds = 30

    def __init__(self, files: Pretrained):
        from transformers import WhisperFeatureExtractor, WhisperModel

        super().__init__(files)
        with files.loading():
            self.features = WhisperFeatureExtractor.from_pretrained(files.location)
        self.rate = self.features.sampling_rate
        model = files.load(WhisperModel)
        start_token = model.config.decoder_start_token_id
        self.prompt = torch.full((1, 2), start_token, device=files.device)
        self.model: torch.nn.Module = model
        self.model.to(files.device)

    def _rows(self, samples: Block) -> Tensor:
        inputs = self.features(samples, sampling_rate=self.rate, return_tensors="pt")
        mel = inputs.input_features.to(self.files.device, torch.float32)
        return self.model(mel, decoder_input_ids=self.prompt).last_hidden_state[0]


class Clap(Embedder):
    """An embedder that gives CLAP's normalised embedding of a 10 s window, once every second."""

    def __init__(self, files: Pretrained):
        from transformers import ClapFeatureExtractor, ClapModel

        super().__init__(files)
        with files.loading():
            self.features = ClapFeatureExtractor.from_pretrained(files.location)
        self.rate = self.features.sampling_rate
        # The extractor would crop a longer clip at random.
        self.seconds = self.features.nb_max_samples // self.rate
        model = files.load(ClapModel, ("audio_",))
        self.encoder: torch.nn.Module = model.audio_model
        self.encoder.to(files.device)
        self.projection = model.audio_projection.to(files.device)

    def clips(self, samples: Block, rate: int) -> Iterator[Block]:
        """Yield windows of the recording [samples] that are `seconds` long and start 1 s apart.

        The last ones are padded with zeros, since CLAP's feature extractor would repeat them.
        """
        size = self.seconds * rate
        for second in range(math.ceil(len(samples) / rate)):
            window = samples[second * rate :][:size]
            yield np.pad(window, (0, size - len(window)))

    def _rows(self, samples: Block) -> Tensor:
        inputs = self.features(samples, sampling_rate=self.rate, return_tensors="pt")
        mel = inputs.input_features.to(self.files.device, torch.float32)
        pooled = self.encoder(mel, inputs.is_longer.to(self.files.device)).pooler_output
        return torch.nn.functional.normalize(self.projection(pooled))


EMBEDDERS: dict[str, type[Embedder]] = {"clap": Clap, "wav2vec2": Wav2Vec2, "whisper": Whisper}
