"""Means, intervals and verdicts over files and seeds, which must not mislead."""

import csv

import awkward
import numpy as np
import pytest
from evaluating import means, scored, white, write
from scipy import stats

from harp_dac.evaluation.results.statistics import describe
from harp_dac.report.tables import why_no_verdict
from harp_dac.support.errors import UserError

pytestmark = pytest.mark.usefixtures("here")


def problems(summary):
    return [(row["file"], row["problem"].partition(":")[0]) for row in summary["problems"]]


def test_the_same_audio_gets_the_same_means_over_the_files_that_all_have(here):
    write(here, "ref", 3)
    write(here, "all", 3, noise=0.1)
    write(here, "two", 2, noise=0.1)
    with pytest.raises(UserError, match=r"two, 2.wav: missing .*--missing skip .*--missing fail"):
        scored("--reference ref --estimate all two")
    failed = means(scored("--reference ref --estimate all two --missing fail"), "si_sdr")
    assert failed == pytest.approx([(20 + 13.98 + 10.46) / 3, (20 + 13.98 - 120) / 3], abs=0.2)
    summary = scored("--reference ref --estimate all two --missing skip")
    # The two common files have errors of 0.1 and 0.2, which are 20 and 13.98 dB down.
    assert means(summary, "si_sdr") == pytest.approx([(20 + 13.98) / 2] * 2, abs=0.2)
    assert len(set(means(summary, "mel_distance"))) == 1
    page = (here / "out/report.html").read_text()
    assert "1 of 3 files are left out" in page and "Means over 2 files" in page


def test_a_low_rate_and_silence_are_flagged(here):
    write(here, "ref", 1)
    write(here, "low", 1, rate=16000)
    awkward.write(here / "zeros/0.wav", 0 * white(0))
    summary = scored("--reference ref --estimate low zeros --sample_rate 44100")
    assert problems(summary) == [("0.wav", "lower sample rate"), ("0.wav", "silent decode")]
    assert means(summary, "snr_treble") == [pytest.approx(0, abs=0.01), -120]
    assert means(summary, "snr_bass")[0] > 30
    assert "16000 Hz" in (here / "out/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("count", "verdict"), [(19, "too few files to judge"), (20, "worse")])
def test_a_verdict_takes_twenty_files(here, capsys, count, verdict):
    write(here, "ref", count)
    write(here, "a", count, noise=0.2)
    write(here, "b", count, noise=0.1)
    summary = scored("--reference ref --estimate a b --baseline b --bitrate a=6 b=6.2 --examples 1")
    assert (
        f"a at 6.0 kbps against b at 6.2 kbps: SI-SDR -6.02 dB ({verdict})"
        in capsys.readouterr().out
    )
    assert ("-6.02 worse" in (here / "out/table.md").read_text()) == (count == 20)
    with open("out/metrics.csv") as table:
        worst = min(csv.DictReader(table), key=lambda row: float(row["si_sdr"]))
    assert summary["worst"][0]["files"][0]["file"] == worst["file"]
    scored("--reference ref --estimate a b --bitrate a=6 b=12")
    assert "better" not in capsys.readouterr().out


def test_seeds_are_pooled_and_their_spread_withholds_a_verdict(here, capsys):
    write(here, "ref", 20)
    for name, noise in {"a1": 0.1, "a2": 0.2, "b1": 0.11, "b2": 0.23}.items():
        write(here, name, 20, noise)
    summary = scored("--reference ref --estimate a=a1 a=a2 b=b1 b=b2")
    a1, a2, b1, b2 = means(summary, "si_sdr")
    pooled = summary["domains"]["all"]["pooled"]
    score = pooled["scores"][0]["metrics"]["si_sdr"]
    assert score["mean"] == pytest.approx(np.mean([a1, a2]))
    assert score["seed_sd"] == pytest.approx(np.std([a1, a2], ddof=1))

    gap = pooled["differences"][0]["metrics"]["si_sdr"]
    spread = np.sqrt((np.var([a1, a2], ddof=1) + np.var([b1, b2], ddof=1)) / 2)
    assert gap["seed_margin"] == pytest.approx(stats.t.ppf(0.975, 2) * spread)
    assert gap["high"] < 0  # The files alone would call b worse.
    assert "(within the spread of seeds)" in capsys.readouterr().out


@pytest.mark.parametrize(("gap", "reason"), [(0.04, "too small to count"), (0.06, None)])
def test_a_steady_difference_within_the_tolerance_gets_no_verdict(gap, reason):
    row = {"kbps": None, "metrics": {"si_sdr": describe(gap + white(0, 30) / 100)}}
    assert why_no_verdict(row, "si_sdr") == reason


def test_estimates_of_one_name_are_tiers_by_bitrate_and_seeds_within_one(here):
    write(here, "ref", 2)
    for name, noise in {"low1": 0.4, "high1": 0.1, "low2": 0.8, "high2": 0.2}.items():
        write(here, name, 2, noise)
    alone = means(scored("--reference ref --estimate low1 high1 low2 high2"), "si_sdr")
    summary = scored("--reference ref --estimate x=high1 x=low1 --bitrate x=6 x=3")
    scores = summary["domains"]["all"]["scores"]
    assert [(s["system"], s["kbps"], s["seeds"]) for s in scores] == [("x", 3, 1), ("x", 6, 1)]
    assert means(summary, "si_sdr") == alone[:2]
    four = "--reference ref --estimate x=low1 x=high1 x=low2 x=high2 --bitrate"
    pooled = scored(f"{four} x=3 x=6 x=3 x=6")["domains"]["all"]["pooled"]["scores"]
    found = [score["metrics"]["si_sdr"]["mean"] for score in pooled]
    assert found == pytest.approx([np.mean(alone[::2]), np.mean(alone[1::2])])
    for bitrates, message in {"x=3 x=6": "2 bitrates and 4", "x=3 x=6 x=3 x=3": "equally"}.items():
        with pytest.raises(UserError, match=message):
            scored(f"{four} {bitrates}")


def test_segments_of_one_recording_count_once(here, capsys):
    segments = [
        f"{{}}/{n}.wav#t={start / 10},{(start + 1) / 10}" for n in (0, 1) for start in range(10)
    ]
    for folder, noise in {"ref": 0, "a": 0.1, "b": 0.2}.items():
        for n in (0, 1):
            sound = white(n, 44100) + noise * (1 + n) * white(9, 44100)
            awkward.write(here / f"{folder}/{n}.wav", sound, subtype="FLOAT")
        (here / f"{folder}.txt").write_text("\n".join(name.format(folder) for name in segments))
    summary = scored("--reference ref.txt --estimate a.txt b.txt")
    found = summary["domains"]["all"]["scores"][0]["metrics"]["si_sdr"]
    assert (found["n"], found["recordings"]) == (20, 2)
    # With two recordings, the interval runs from one's mean to the other's.
    assert (found["low"], found["high"]) == pytest.approx((13.98, 20), abs=0.2)
    assert "too few recordings to judge" in capsys.readouterr().out


def test_the_bootstrap_is_scipys_and_counts_what_is_undefined():
    values = np.random.default_rng(1).exponential(size=60)
    found = describe([*values, np.nan])
    expected = stats.bootstrap([values], np.mean, method="percentile", rng=0).confidence_interval
    assert (found["low"], found["high"]) == pytest.approx(tuple(expected), abs=0.03)
    assert (found["mean"], found["n"], found["undefined"]) == (values.mean(), 60, 1)
    assert describe([np.nan])["mean"] is None
