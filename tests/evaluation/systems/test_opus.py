"""Opus as a system to compare with."""

import awkward
import numpy as np
import pytest
from evaluating import scored, white
from scipy import signal

from harp_dac.evaluation.systems.opus import Opus
from harp_dac.evaluation.systems.references import Reference

pytestmark = pytest.mark.usefixtures("here")


def test_opus_is_aligned_and_stands_at_its_measured_bitrate(here):
    speech_band = signal.butter(4, [300, 3000], "band", fs=44100, output="sos")
    sound = signal.sosfiltfilt(speech_band, white(0, 88200))
    path = awkward.write(here / "a.wav", sound)
    decodes = np.concatenate(list(Opus([6, 12, 24, 96]).decode(Reference(str(path), ""), 44100)), 1)
    assert decodes.shape == (4, 88200)
    lags = [int(signal.correlate(decode, sound).argmax()) - 88199 for decode in decodes]
    assert np.abs(lags).max() <= 1, lags
    (opus,) = scored("--reference a.wav --opus 12 96")["systems"]
    rates = [tier["kbps"] for tier in opus["tiers"]]
    assert rates == pytest.approx([12, 96], rel=0.3) and rates[0] != 12
