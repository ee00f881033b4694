"""Run a speech model of the wav2vec2 family, and say at what time each of its frames lies."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
import torchaudio
from numpy.typing import NDArray
from torch import Tensor, nn

from harp_dac.data.audio.streams import Block, windows
from harp_dac.evaluation.metrics.pretrained import Pretrained, require_extra
from harp_dac.support.devices import choose_device

if TYPE_CHECKING:
    from transformers import PreTrainedModel

_FAMILY = ("wav2vec2", "hubert", "wavlm", "data2vec-audio", "unispeech", "unispeech-sat")
# A long recording is labelled in pieces of so many frames, with context on either side.
_FRAMES_AT_ONCE = 1000
_CONTEXT_FRAMES = 100


class SpeechModel(nn.Module):
    """A frozen speech model on the CPU, which turns audio into a vector for each of its frames.

    Args:
        key: The flag or config key that named it, for messages.
        source: Its name on the Hugging Face Hub, or its folder.
        layer: The transformer layer whose output is wanted, counted from 1. With None, it is the
            logits of the model's CTC head.

    Attributes:
        rate: Its sample rate in Hz.
        hop: The number of samples between its frames.
        window: The number of samples that its convolutions read for one frame.

    Raises:
        UserError: if the model cannot be loaded, or is of another kind.
    """

    def __init__(self, key: str, source: str, layer: int | None = None):
        super().__init__()
        require_extra(key, "transformers", "transformers")
        from transformers import AutoModel, AutoModelForCTC, Wav2Vec2FeatureExtractor

        wanted = "a speech model" if layer else "a speech model with a CTC head"
        self.files = files = Pretrained(key, source, wanted, "cpu")
        if files.model_type not in _FAMILY:
            raise files.refusal(f"it is a {files.model_type}, and not one of {', '.join(_FAMILY)}")
        with files.loading():
            inputs = Wav2Vec2FeatureExtractor.from_pretrained(files.location)
        # Checkpoints for recognition lack the mask's embedding, which only training uses.
        used = ("feature_", "encoder.", "lm_head")
        # An automatic class is no model itself, but returns one from `from_pretrained`.
        kind = cast("type[PreTrainedModel]", AutoModel if layer else AutoModelForCTC)
        model = files.load(kind, used)
        config = model.config
        if layer:
            if layer > config.num_hidden_layers:
                raise files.refusal(f"layer {layer} is past its last, {config.num_hidden_layers}")
            _end_at(model, layer)
        self.network: nn.Module = model.requires_grad_(False)
        self.width: int = config.hidden_size if layer else config.vocab_size
        self.rate: int = inputs.sampling_rate
        self.hop: int = math.prod(config.conv_stride)
        self.window: int = 1 + sum(
            (kernel - 1) * math.prod(config.conv_stride[:index])
            for index, kernel in enumerate(config.conv_kernel)
        )
        self._normalises = inputs.do_normalize

    def forward(self, audio: Tensor, rate: int) -> Tensor:
        """Return the vectors [B, frames, width] of `audio` [B, samples] at `rate` Hz."""
        audio = torchaudio.functional.resample(audio, rate, self.rate)
        audio = nn.functional.pad(audio, (0, max(self.window - audio.shape[1], 0)))
        if self._normalises:
            audio = nn.functional.layer_norm(audio, audio.shape[1:], eps=1e-7)
        return self.network(audio)[0]

    def frames_at(self, count: int, frame_rate: float) -> NDArray[np.float64]:
        """Return where the middles of a codec's first `count` frames lie among this model's frames.

        A position of 2.5 is half way between the middles of its frames 2 and 3.
        """
        samples = (np.arange(count) + 0.5) / frame_rate * self.rate
        return (samples - self.window / 2) / self.hop

    def labels(self, blocks: Iterable[Block]) -> NDArray[np.int64]:
        """Return each frame's likeliest symbol, for `blocks` [1, samples] at the model's rate."""
        labels = []
        for piece in windows(blocks, _FRAMES_AT_ONCE * self.hop, _CONTEXT_FRAMES * self.hop):
            with self.files.running():
                logits = self(torch.tensor(piece.audio, device=self.files.device), self.rate)
            labels.append(logits[0, piece.own_frames(self.hop)].argmax(1).cpu().numpy())
        return np.concatenate(labels)


def _end_at(model: nn.Module, layer: int) -> None:
    """Make `model` return what `transformers` calls its `hidden_states[layer]`."""
    encoder = model.get_submodule("encoder")
    del cast(nn.ModuleList, encoder.layers)[layer:]
    later = [getattr(model, "adapter", None)]
    # The large models have a norm after their last layer. The others have it before the first.
    if type(encoder).__name__.endswith("StableLayerNorm"):
        later.append(encoder.layer_norm)
    # These are bypassed and not removed, since a run knows its teacher by the teacher's tensors.
    for module in filter(None, later):
        module.register_forward_hook(_return_input)


def _return_input(module: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
    return inputs[0]


def load_labeller(source: str, device: str = "auto") -> SpeechModel:
    """Load the speech model whose frame labels `analyze` compares with a codec's codes.

    Args:
        source: The hub name or folder of a wav2vec2, HuBERT or WavLM model with a CTC head, such
            as facebook/wav2vec2-base-960h.
        device: "auto", "cpu" or "cuda".

    Raises:
        UserError: if the model cannot be loaded, or is of another kind.
    """
    model = SpeechModel("--speech_model", source)
    model.files.device = choose_device(device)
    return model.to(model.files.device)
