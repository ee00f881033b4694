"""A model's weights as a system: its delay, and the search for excerpts to play."""

from unittest import mock

import numpy as np
import pytest
import soundfile
from evaluating import means, white
from known_signals import KnownCodec

from harp_dac.evaluation.analysis import analyze
from harp_dac.evaluation.probe import Probe
from harp_dac.evaluation.run import evaluate
from harp_dac.evaluation.systems.checkpoint import Checkpoint
from harp_dac.method.groups import StageGroups


class Delay(KnownCodec):
    def __init__(self, samples):
        self.groups, self.samples = StageGroups([1], sample_rate=16000), samples

    def code(self, audio, tiers):
        return np.roll(audio, self.samples), np.zeros((1, 9), int)


@pytest.mark.parametrize("late", [0, 3])
def test_a_models_delay_is_undone_without_decoding_twice(here, late):
    soundfile.write("a.wav", white(0), 16000)
    codec = Delay(late)
    with mock.patch.object(codec, "code", wraps=codec.code) as code:
        summary = evaluate("a.wav", [Checkpoint("m", "w", codec, "0", {})], "out", (), examples=0)
    assert code.call_count == 1 and means(summary, "si_sdr") == [120]
    assert summary["systems"][0]["signals"][0]["delay_ms"] == late / 16
    assert len(summary["problems"]) == bool(late) and not (here / "out/decodes.partial").exists()
    no_tokens = np.zeros((1, 9), int), np.ones((3, 1, 9), bool)
    with mock.patch("harp_dac.evaluation.tokens.survivals", return_value=no_tokens):
        analysis = analyze("a.wav", [Checkpoint("m", "w", codec, "0", {})], "out", Probe(0))
    (system,) = analysis["systems"]
    assert system["groups"][0]["si_sdr"]["mean"] == 120


def test_files_that_are_too_short_for_examples_are_decoded_only_once(here):
    soundfile.write("a.wav", white(0, 3000), 16000)
    codec = Delay(0)
    with mock.patch.object(codec, "code", wraps=codec.code) as code:
        summary = evaluate("a.wav", [Checkpoint("m", "w", codec, "0", {})], "out", metrics=())
    assert code.call_count == 1 and summary["examples"] == []
