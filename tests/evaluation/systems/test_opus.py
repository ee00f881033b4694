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
    decodes = np.concatenate(list(Opus([6, 12, 96]).decode(Reference(str(path), ""), 44100)), 1)
    assert decodes.shape == (3, 88200)
    lags = [int(signal.correlate(decode, sound).argmax()) - 88199 for decode in decodes]
    (opus,) = scored("--reference a.wav --opus 6 12 96")["systems"]
    assert any(lags)
    assert [44.1 * own["delay_ms"] for own in opus["signals"]] == pytest.approx(lags, abs=1)
    rates = [tier["kbps"] for tier in opus["tiers"][1:]]
    assert rates == pytest.approx([12, 96], rel=0.3) and rates[0] != 12


def test_bitrates_below_opuss_lowest_give_one_tier(capsys):
    assert Opus([1.1, 2.2, 4.4, 12]).asked == [4.4, 12]
    assert "--opus 1.1 2.2 4.4: Opus cannot go lower" in capsys.readouterr().err
    assert Opus([6, 12]).asked == [6, 12] and not capsys.readouterr().err
