"""`analyze` on a codec that is known only by its decodes."""

import json

import numpy as np
import pytest
from helpers import tiny_dac
from speech import noise, write

from harp_dac import analyze
from harp_dac.evaluation.metrics.signal import BANDS
from harp_dac.evaluation.systems.loading import load_checkpoints
from harp_dac.evaluation.systems.references import Reference
from harp_dac.support.errors import UserError

pytestmark = pytest.mark.usefixtures("here")
RATE = 32000
TIME = np.arange(RATE // 2) / RATE
# One tone in each band, and their running sums: the decodes of an ideally ordered codec.
HZ = np.array([400, 2000, 7000, 13000])
TONES = [0.1 * np.hanning(len(TIME)) * np.sin(2 * np.pi * hz * TIME) for hz in HZ]
ORDERED = np.cumsum(TONES, 0)


def analysed(arguments):
    analyze.main(f"--output out --examples 0 {arguments}".split())
    with open("out/analysis.json") as file:
        return json.load(file)


def means(system, name):
    return [group[name]["mean"] for group in system["groups"]]


def test_an_ordered_and_an_unordered_codec_measure_as_such(here):
    write(here / "ref/a.wav", ORDERED[-1], RATE)
    for tier, decode in enumerate(ORDERED):
        write(here / f"ordered{tier}/a.wav", decode, RATE)
        write(here / f"flat{tier}/a.wav", (tier + 1) / 4 * ORDERED[-1], RATE)
    folders = " ".join(f"{name}={name}{tier}" for tier in range(4) for name in ("ordered", "flat"))
    ordered, flat = analysed(f"--reference ref --decodes {folders} --examples 1")["systems"]
    shares = [[means(system, f"share_{band}") for band in BANDS] for system in (ordered, flat)]
    np.testing.assert_allclose(shares, [np.eye(4), np.full((4, 4), 0.25)], atol=1e-3)
    # Mel bin k peaks at (k + 1) / 81 of the way from 0 Hz to the Nyquist frequency, in mels.
    on_mel_axis = (81 * np.log1p(HZ / 700) / np.log1p(RATE / 2 / 700) - 1) / 80
    assert means(ordered, "centroid") == pytest.approx(on_mel_axis, abs=0.003)
    assert means(ordered, "si_sdr")[:3] == pytest.approx(10 * np.log10([1 / 3, 1, 3]), abs=0.01)
    page = (here / "out/report.html").read_text()
    assert "ordered: centroids rise strictly" in page and "Harmonic probe" not in page
    assert "What each group of flat adds" in page and "levels differ by 12.0 dB" in page


def test_a_models_decodes_measure_as_its_weights_do(here):
    path = write(here / "ref/a.wav", 0.1 * noise(8000))
    tiny_dac(sample_rate=16000).save("w.pth", package=False)
    (model,) = load_checkpoints(["w.pth"])
    blocks = list(model.decode(Reference(path, ""), 16000))
    for tier, decode in enumerate(np.concatenate(blocks, axis=1)):
        write(here / f"{tier}/a.wav", decode)
    found = analysed("--reference ref --weights w.pth --decodes 0 1 2 3 --tones 1")
    weights, decodes = found["systems"]
    for name in ("centroid", "spread", "level_db", "share_bass", "si_sdr"):
        assert means(decodes, name) == pytest.approx(means(weights, name), rel=1e-4)
    assert "probe" in weights and "probe" not in decodes


def test_a_folder_for_each_item_and_what_is_wrong_with_it(here):
    sounds = [0.1 * noise(8000, item) for item in range(4)]
    for item, sound in enumerate(sounds):
        write(here / f"{item}/reference.wav", sound)
        write(here / f"{item}/low.wav", sound + 0.05 * noise(8000, 8))
    # At the high bitrate, item 0 is right, 1 is late, 2 is cut short and 3 is missing.
    write(here / "0/high.wav", sounds[0] + 0.01 * noise(8000, 9))
    write(here / "1/high.wav", np.roll(sounds[1], 40))
    write(here / "2/high.wav", sounds[2][:4000])
    found = analysed("--reference */reference.wav --decodes */low.wav */high.wav")
    assert found["systems"][0]["groups"][1]["centroid"]["n"] == 3
    expected = ["0.25 s shorter", "missing pair", "at tier 2, it is 2.500 ms late"]
    for text, problem in zip(expected, found["problems"], strict=True):
        assert text in problem["problem"] and text in (here / "out/report.html").read_text()
    (problem,) = analysed("--reference 0/reference.wav --decodes 0/high.wav 0/low.wav")["problems"]
    assert "from the lowest bitrate up" in problem["problem"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "nothing to analyze"),
        ("--decodes a=ref b=ref", "two bitrates or more"),
        ("--decodes ref ./ref", "the same audio is given"),
        ("--decodes ref nowhere", "--decodes nowhere: no such folder"),
    ],
)
def test_bad_decodes_are_refused(here, arguments, message):
    write(here / "ref/a.wav", noise(8000))
    with pytest.raises(UserError, match=message):
        analysed(f"--reference ref {arguments}")
