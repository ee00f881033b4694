"""Which files count as references, which estimates they claim, and how channels are scored."""

import json

import awkward
import numpy as np
import pytest
import soundfile
from evaluating import means, scored, white
from helpers import tiny_dac

from harp_dac import analyze

pytestmark = pytest.mark.usefixtures("here")


def test_channels_that_cancel_are_scored_one_by_one(here):
    errors = np.stack([0.1 * white(1), 0.01 * white(2)], 1)
    for name, error in (("ref.wav", 0), ("one.wav", errors)):
        soundfile.write(name, white(0)[:, None] * [1, -1] + error, 44100, "FLOAT")
    summary = scored("--reference ref.wav --estimate one.wav")
    assert means(summary, "si_sdr") == [pytest.approx((20 + 40) / 2, abs=0.2)]
    tiny_dac().save("w.pth", package=False)
    analyze.main("--reference ref.wav --weights w.pth --output out --tones 0 --examples 0".split())
    (system,) = json.loads((here / "out/analysis.json").read_text())["systems"]
    assert system["groups"][0]["centroid"]["n"] == 1


@pytest.mark.parametrize(
    ("names", "paired"), [("a.wav", 1), ("a.ogg", 1), ("a.wav a.flac", 3), ("a.wav a.flac.wav", 3)]
)
def test_an_estimate_that_two_references_may_claim_is_ambiguous(here, names, paired):
    estimates = [f"e/{name}" for name in names.split()]
    for path in ["ref/a.wav", "ref/a.flac", "ref/b.wav", "e/b.wav", *estimates]:
        awkward.write(here / path, white(0))
    summary = scored("--reference ref --estimate e")
    assert summary["domains"]["all"]["scores"][0]["files"] == paired
    assert len(summary["problems"]) == 3 - paired
    assert all("ambiguous" in row["problem"] for row in summary["problems"])


def test_outputs_and_estimates_within_the_reference_are_no_references(here):
    for folder in ("ref", "ref/e"):
        awkward.write(here / folder / "a.wav")
    (here / "link").symlink_to("ref")
    for output in ("ref/out", "link/out", "ref", "ref/other"):
        summary = scored("--reference ref --estimate ref/e --examples 1", output)
        assert summary["domains"]["all"]["files"] == 1 and summary["examples"]
