"""The word errors of one file's decodes are counted here."""

import math
from collections.abc import Iterable, Sequence
from typing import TypedDict

from harp_dac.data.audio.streams import Block
from harp_dac.evaluation.asr import Passage, Recogniser, _main_language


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

    Args:
        recogniser: The speech recogniser.
        given: The reference's transcript. If it is None, the expected text is what the model
            heard in those passages that hold speech.
        passages: The reference's passages, from `Recogniser.passages`.
        reference: The original audio [samples].
        decodes: Each tier's decode [samples].
        rate: Their sample rate in Hz.

    Returns:
        The texts and their errors, or None if the expected text has no words.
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
