"""Compute one file's embeddings and transcripts with the pretrained models.

Those models need whole recordings, whereas the other metrics take a window at a time. The
reference's embeddings and transcript are cached by themselves, so that they are computed once for
all systems.
"""

import tempfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio.streams import Block
from harp_dac.evaluation.metrics.asr import Passage, Recogniser, Transcripts, compare_words
from harp_dac.evaluation.metrics.kad import Embedding
from harp_dac.evaluation.results.stored import Stored, computed_once
from harp_dac.evaluation.systems.references import Reference
from harp_dac.support.errors import writing_to


class Recordings:
    """A collector of one reference's whole decodes, which it then embeds or transcribes.

    The decodes, one for each tier and at `rate` Hz, are kept in temporary files, so that only one
    at a time is in memory. The folder `cache`, if there is one, keeps the reference's embeddings
    and transcript.
    """

    def __init__(self, reference: Reference, rate: int, n_tiers: int, cache: Path | None):
        self._reference = reference
        self._rate = rate
        self._cache = cache
        self._files = [tempfile.TemporaryFile() for _ in range(n_tiers)]  # noqa: SIM115

    def close(self) -> None:
        """Delete the decodes' temporary files."""
        for file in self._files:
            file.close()

    def append(self, decodes: Block) -> None:
        """Add the next samples [tiers, samples] of the decodes."""
        with writing_to(tempfile.gettempdir()):
            for file, samples in zip(self._files, decodes, strict=True):
                file.write(samples.astype(np.float32).tobytes())
                file.flush()

    def embeddings(self, embedding: Embedding) -> NDArray:
        """Return the embedding vectors [1 + tiers, vectors, width], the reference's first."""

        def embed_reference() -> Stored:
            return Stored(None, {"rows": np.array(embedding.rows(self._original, self._rate))})

        key = ("embedding", embedding.name, embedding.version, *self._identity)
        stored = computed_once(self._cache, key, embed_reference)
        decodes = [embedding.rows(decode, self._rate) for decode in self._decodes()]
        return np.array([stored.arrays["rows"], *decodes])

    def transcripts(self, recogniser: Recogniser) -> Transcripts | None:
        """Transcribe each decode and count its word errors. Return None if no word is expected."""

        def transcribe_reference() -> Stored:
            return Stored(recogniser.passages(self._original, self._rate), {})

        key = ("transcript", recogniser.name, recogniser.version, *self._identity)
        stored = computed_once(self._cache, key, transcribe_reference)
        passages = [Passage(*fields) for fields in stored.value]  # JSON has made them lists.
        given = self._reference.transcript()
        return compare_words(
            recogniser, given, passages, self._original, self._decodes(), self._rate
        )

    @cached_property
    def _identity(self) -> tuple[object, ...]:
        """The part of a cache key that identifies the reference's samples."""
        return self._reference.stamp(), self._reference.channel, self._rate

    @cached_property
    def _original(self) -> Block:
        return np.concatenate(list(self._reference.read(self._rate)), axis=1)[0]

    def _decodes(self) -> Iterator[Block]:
        """Yield each decode, padded to the reference's length to give as many embedding vectors."""
        for file in self._files:
            file.seek(0)
            samples = np.frombuffer(file.read(), np.float32)
            yield np.pad(samples, (0, len(self._original) - len(samples)))
