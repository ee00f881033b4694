"""Transcribe references and their decodes with Whisper, and count the word errors."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
import soxr
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor

from harp_dac.data.audio.streams import Block
from harp_dac.evaluation.metrics.pretrained import Pretrained, require_extra
from harp_dac.evaluation.metrics.signal import silent_share
from harp_dac.support.errors import UserError, suggestion

_RATE = 16000
_WINDOW_SECONDS = 30  # Whisper hears no more at a time.
_PAUSE_SECONDS = 0.2  # A long recording is cut where this much audio is quietest.
# These are Whisper's own thresholds for speech. Whisper drops only a window that fails both, and
# so writes "you" or "Thank you" for much music and noise. Here a window must pass both.
_MOST_NO_SPEECH = 0.6
_LEAST_LOG_PROBABILITY = -1.0
# Whisper can repeat itself without end. No speech needs as many tokens as this in a second.
_TOKENS_PER_SECOND = 24
# These are written without spaces, so their characters count as words, as in Whisper's paper.
_UNSPACED = ("zh", "yue", "ja", "th", "lo", "my")


class Passage(NamedTuple):
    """A part of a reference, at most 30 s long, that Whisper transcribes in one pass.

    The decodes are cut in the same places.

    Attributes:
        start: Its first sample, at 16 kHz.
        end: The sample after its last.
        language: Its language's code, such as "en".
        text: Whisper's transcript of this part of the reference.
        is_speech: Whether the model is confident that it holds speech.
    """

    start: int
    end: int
    language: str
    text: str
    is_speech: bool


class Recogniser:
    """A Whisper model that transcribes greedily, so that the same audio gives the same text.

    Args:
        source: The model's Hugging Face hub name, or its folder.
        device: "auto", "cpu" or "cuda".
        language: A code such as "de". By default it is detected in each reference.

    Attributes:
        name: The `source`, which the report names.
        language: The code of the language that was set, or None.
        version: A cache key that identifies the model's files and the language.

    Raises:
        UserError: if the model cannot be downloaded or read, or does not know the language.
    """

    def __init__(self, source: str, device: str = "auto", language: str | None = None):
        require_extra("--asr", "asr", "transformers", "jiwer")
        import transformers

        self._files = Pretrained("--asr", source, "a Whisper model", device)
        if self._files.model_type != "whisper":
            raise self._files.refusal(f"its model_type is {self._files.model_type}")
        location = self._files.location
        with self._files.loading():
            self._features = transformers.WhisperFeatureExtractor.from_pretrained(location)
            self._tokenizer = transformers.WhisperTokenizer.from_pretrained(location)
        self._model = self._files.load(transformers.WhisperForConditionalGeneration)
        torch.nn.Module.to(self._model, self._files.device)

        config = self._model.generation_config
        if len(self._tokenizer) < self._model.config.vocab_size // 2:
            raise self._files.refusal("its tokenizer's files are missing")
        if not hasattr(config, "no_timestamps_token_id"):
            raise self._files.refusal("its generation_config.json is missing or outdated")
        self._no_speech_token: int = config.no_timestamps_token_id - 1
        # A model for English alone takes no token for the language. A generation config has only
        # the attributes that its JSON file names.
        is_multilingual = getattr(config, "is_multilingual", True)
        tokens = getattr(config, "lang_to_id", {}) if is_multilingual else {}
        self._language_tokens = {name.strip("<|>"): token for name, token in tokens.items()}
        self.name = source
        self.language = self._language_code(language) if language else None
        self.version = f"{self._files.version} {self.language}"

    def passages(self, reference: Block, rate: int) -> list[Passage]:
        """Cut a reference at its pauses into parts of at most 30 s, and transcribe them.

        Args:
            reference: Mono audio [samples].
            rate: Its sample rate in Hz.

        Returns:
            The parts that are not silent, in order.
        """
        samples = soxr.resample(reference, rate, _RATE)
        passages = []
        for start, end in _cuts(samples):
            if end > start and np.ptp(samples[start:end]) > 2**-15:
                with self._files.running():
                    passages.append(self._passage(samples, start, end))
        return passages

    def transcribe(
        self, decode: Block, reference: Block, rate: int, passages: Sequence[Passage]
    ) -> str:
        """Transcribe a decode, cut into the same passages as its reference.

        Each passage is transcribed in the reference's language, so that a poor decode is not
        taken for another language. A passage in which the decode is silent has no text.

        Args:
            decode: Mono audio [samples].
            reference: The original audio [samples].
            rate: Their sample rate in Hz.
            passages: The parts to transcribe, from `passages`.

        Returns:
            The passages' texts, joined by spaces.
        """
        decode = soxr.resample(decode, rate, _RATE)
        reference = soxr.resample(reference, rate, _RATE)
        texts = []
        for start, end, language, *_ in passages:
            if silent_share(reference[start:end], decode[start:end], _RATE) < 1:
                with self._files.running():
                    tokens = self._generate(self._encode(decode[start:end]), language, end - start)
                    texts.append(self._text(tokens))
        return " ".join(texts)

    def normalise(self, text: str, language: str) -> str:
        """Apply Whisper's normaliser for `language` to `text`, and join the words by spaces."""
        from transformers.models.whisper import english_normalizer

        if language == "en":
            spellings = self._tokenizer.english_spelling_normalizer or {}
            text = english_normalizer.EnglishTextNormalizer(spellings)(text)
        else:
            text = english_normalizer.BasicTextNormalizer(split_letters=language in _UNSPACED)(text)
        return " ".join(text.split())

    def _language_code(self, language: str) -> str:
        """Return the code of a language that is given by code or by English name."""
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        code = TO_LANGUAGE_CODE.get(language.lower(), language.lower())
        known = list(self._language_tokens) or ["en"]
        if code not in known:
            names = [name for name in TO_LANGUAGE_CODE if TO_LANGUAGE_CODE[name] in known]
            hint = suggestion(language, names)
            raise UserError(f"--asr_language {language}: {self.name} does not know it.{hint}")
        return code

    def _passage(self, samples: Block, start: int, end: int) -> Passage:
        """Detect the language of a part of a reference, transcribe it, and test it for speech."""
        encoded = self._encode(samples[start:end])
        # After the start token, Whisper predicts either a language or that there is no speech.
        start_token = self._model.config.decoder_start_token_id
        first = self._log_probabilities(encoded, torch.tensor([start_token]))[0]
        by_language = {code: float(first[token]) for code, token in self._language_tokens.items()}
        language = self.language or max(by_language, key=lambda c: by_language[c], default="en")
        no_speech = math.exp(first[self._no_speech_token])

        tokens = self._generate(encoded, language, end - start)
        chosen = self._log_probabilities(encoded, tokens[:-1]).gather(1, tokens[1:, None])[:, 0]
        # The prompt's tokens come after the end of text in the vocabulary.
        is_text = tokens[1:] <= self._tokenizer.eos_token_id
        confidence = float(chosen[is_text].mean())
        is_speech = no_speech < _MOST_NO_SPEECH and confidence > _LEAST_LOG_PROBABILITY
        return Passage(start, end, language, self._text(tokens), is_speech)

    def _encode(self, samples: Block) -> Tensor:
        inputs = self._features(samples, sampling_rate=_RATE, return_tensors="pt")
        mel = inputs.input_features.to(self._files.device, torch.float32)
        return self._model.model.encoder(mel).last_hidden_state

    def _log_probabilities(self, encoded: Tensor, tokens: Tensor) -> Tensor:
        """Return the log-probabilities [tokens, vocabulary] of what follows each of `tokens`."""
        given = tokens[None].to(self._files.device)
        logits = self._model(encoder_outputs=(encoded,), decoder_input_ids=given).logits
        return logits[0].log_softmax(-1).cpu()

    def _generate(self, encoded: Tensor, language: str, length: int) -> Tensor:
        """Transcribe an `encoded` passage of `length` samples. Return its tokens, prompt first."""
        from transformers.modeling_outputs import BaseModelOutput

        room = self._model.config.max_target_positions - 8  # The prompt needs some positions.
        tokens = self._model.generate(
            encoder_outputs=BaseModelOutput(encoded),  # type: ignore[arg-type]
            language=language if self._language_tokens else None,
            task="transcribe" if self._language_tokens else None,
            return_timestamps=False,
            num_beams=1,
            max_new_tokens=min(room, round(_TOKENS_PER_SECOND * (1 + length / _RATE))),
            force_unique_generate_call=True,
        )
        return tokens[0].cpu()

    def _text(self, tokens: Tensor) -> str:
        return str(self._tokenizer.decode(tokens, skip_special_tokens=True)).strip()


def _main_language(passages: Sequence[Passage]) -> str:
    """Return the language that lasts longest, among the passages with speech if there are any."""
    with_speech = [passage for passage in passages if passage.is_speech]
    lengths: Counter[str] = Counter()
    for passage in with_speech or passages:
        lengths[passage.language] += passage.end - passage.start
    return max(lengths, key=lambda language: lengths[language], default="en")


def _cuts(samples: Block) -> Iterator[tuple[int, int]]:
    """Yield the start and end of parts of at most 30 s, each cut at a pause in its last third."""
    window = _WINDOW_SECONDS * _RATE
    start = 0
    while len(samples) - start > window:
        earliest = start + 2 * window // 3
        # The last part keeps some seconds, or its language could not be told.
        latest = min(start + window, len(samples) - window // 6)
        power = np.square(samples[earliest:latest], dtype=float)
        end = earliest + int(uniform_filter1d(power, round(_PAUSE_SECONDS * _RATE)).argmin())
        yield start, end
        start = end
    yield start, len(samples)


class Transcripts(TypedDict):
    """One file's expected text, and what the speech recogniser heard. No text is normalised.

    Attributes:
        source: "given" if the expected text came with the reference, and otherwise "model".
        language: The language's code, such as "en".
        expected: The text that a perfect decode would give.
        words: The number of words in the expected text, once it is normalised.
        reference_errors: The recogniser's number of word errors on the reference itself.
        heard: The recogniser's transcript of each tier's decode.
        errors: Each tier's number of substitutions, deletions and insertions.
    """

    source: str
    language: str
    expected: str
    words: int
    reference_errors: int
    heard: list[str]
    errors: list[int]


def compare_words(
    recogniser: Recogniser,
    given: str | None,
    passages: Sequence[Passage],
    reference: Block,
    decodes: Iterable[Block],
    rate: int,
) -> Transcripts | None:
    """Transcribe each decode of a reference, and count its word errors.

    `given` is the reference's transcript. If it is None, the expected text is what the model heard
    in those `passages` (from `Recogniser.passages`) that hold speech. The reference and each tier's
    decode are [samples] at `rate` Hz. The result is None if the expected text has no words.
    """
    import jiwer

    if given is None:
        passages = [passage for passage in passages if passage.is_speech]
    language = recogniser.language or _main_language(passages)
    in_reference = " ".join(passage.text for passage in passages)
    expected = in_reference if given is None else given
    words = recogniser.normalise(expected, language)
    if not words or not passages:
        return None

    def errors(text: str) -> int:
        found = jiwer.process_words(words, recogniser.normalise(text, language))
        return found.substitutions + found.deletions + found.insertions

    heard = [recogniser.transcribe(decode, reference, rate, passages) for decode in decodes]
    return Transcripts(
        source="model" if given is None else "given",
        language=language,
        expected=expected,
        words=len(words.split()),
        reference_errors=errors(in_reference),
        heard=heard,
        errors=[errors(text) for text in heard],
    )


def word_error_rates(transcripts: Transcripts | None, n_tiers: int) -> list[float]:
    """Return each tier's word error rate on one file, capped at 1, or NaN if it has no words.

    Silence loses every word, and so has a rate of 1. Without the cap, silence would beat a decode
    on which the recogniser adds words or repeats itself.
    """
    if transcripts is None:
        return [math.nan] * n_tiers
    return [min(1.0, errors / transcripts["words"]) for errors in transcripts["errors"]]
