"""Comparisons that must not mislead, and what the report makes of them."""

import csv
import hashlib
import json
import shutil

import awkward
import numpy as np
import pytest
import soundfile
from helpers import tiny_dac
from scipy import signal, stats

from harp_dac import analyze, evaluate, listen
from harp_dac.evaluation.systems.opus import Opus
from harp_dac.evaluation.systems.references import Reference
from harp_dac.report.formats import Cell, Table, as_latex, as_markdown
from harp_dac.support.errors import UserError


def white(seed, length=6000):
    return 0.1 * np.random.default_rng(seed).standard_normal(length)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write(here, folder, count, noise=0.0, **options):
    """Files of white noise, each with an error of its own size."""
    for n in range(count):
        error = noise * (1 + n % 3) * white(99)
        awkward.write(here / f"{folder}/{n}.wav", white(n) + error, subtype="FLOAT", **options)


def scored(arguments, output="out"):
    evaluate.main(f"--output {output} --metrics --examples 0 {arguments}".split())
    with open(f"{output}/summary.json") as file:
        return json.load(file)


def means(summary, metric):
    return [score["metrics"][metric]["mean"] for score in summary["domains"]["all"]["scores"]]


def problems(summary):
    return [(row["file"], row["problem"].partition(":")[0]) for row in summary["problems"]]


def test_the_same_audio_gets_the_same_means_over_the_files_that_all_have(here):
    write(here, "ref", 3)
    write(here, "all", 3, noise=0.1)
    write(here, "two", 2, noise=0.1)
    summary = scored("--reference ref --estimate all two")
    # The two common files have errors of 0.1 and 0.2, which are 20 and 13.98 dB down.
    assert means(summary, "si_sdr") == pytest.approx([(20 + 13.98) / 2] * 2, abs=0.2)
    assert len(set(means(summary, "mel_distance"))) == 1
    page = (here / "out/report.html").read_text()
    assert "1 of 3 files are left out" in page and "Means over 2 files" in page


def test_a_low_rate_and_silence_are_flagged(here):
    write(here, "ref", 1)
    write(here, "low", 1, rate=16000)
    awkward.write(here / "zeros/0.wav", 0 * white(0))
    summary = scored("--reference ref --estimate low zeros")
    assert problems(summary) == [("0.wav", "lower sample rate"), ("0.wav", "silent decode")]
    assert means(summary, "snr_treble") == [None, -120]
    assert means(summary, "snr_bass")[0] > 30
    assert "16000 Hz" in (here / "out/report.html").read_text()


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


def test_an_analysis_of_other_weights_is_left_out_and_the_page_says_what_it_is_made_from(here):
    write(here, "ref", 1)
    tiny_dac().save("w.pth", package=False)
    analyze.main("--reference ref --weights w.pth --output out --tones 1 --examples 0".split())
    scored("--reference ref --weights w.pth")
    page = (here / "out/report.html").read_text()
    assert "Harmonic probe</h3>" in page and "analysis of w is left out" not in page

    tiny_dac(seed=1).save("w.pth", package=False)
    scored("--reference ref --weights w.pth")
    page = (here / "out/report.html").read_text()
    assert "Harmonic probe</h3>" not in page and "analysis of w is left out" in page
    assert hashlib.sha256((here / "w.pth").read_bytes()).hexdigest() in page
    assert "python -m harp_dac.evaluate --output out --metrics" in page and "torch 2." in page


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


def test_runs_that_differ_in_more_than_their_seed_are_flagged_when_pooled(here):
    write(here, "ref", 1)
    for seed in (1, 2):
        (here / f"{seed}/dac").mkdir(parents=True)
        tiny_dac(seed).save(f"{seed}/dac/weights.pth", package=False)
        (here / f"{seed}/config.yml").write_text(f"seed: {seed}\nbatch_size: {4 * seed}\n")
    (problem,) = scored("--reference ref --weights a=1 a=2")["problems"]
    assert problem["problem"].endswith("also differ in batch_size")
    with pytest.raises(UserError, match="given twice"):
        scored("--reference ref --weights a=1 a=1")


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


def test_names_stay_text_in_markdown_and_latex():
    table = Table("T", ["A", "B"], [[Cell("[a_b|<i>\\x$&%\n"), Cell("-1.0", verdict="worse")]])
    assert r"| \[a\_b\|\<i\>\\x\$\&% | -1.0 worse |" in as_markdown(table).splitlines()
    row = r"{[}a\_b\textbar{}\textless{}i\textgreater{}\textbackslash{}x\$\&\% & -1.0 worse \\"
    assert row in as_latex(table).splitlines()


def test_a_listening_test_flags_estimates_as_evaluate_does(here):
    for name in ("late", "missing"):
        awkward.write(here / f"ref/{name}.wav", white(0, 44100))
    awkward.write(here / "e/late.wav", np.roll(white(0, 44100), 50))
    shutil.copy("e/late.wav", "e/extra.wav")
    listen.main("prepare --reference ref --estimate e --output out --seconds 1".split())
    with open("out/harp-dac-problems.csv") as table:
        found = {row["file"]: row["problem"] for row in csv.DictReader(table)}
    expected = {"extra.wav": "no reference", "missing.wav": "no estimate", "late.wav": "50 samples"}
    assert found.keys() == expected.keys() and all(expected[n] in found[n] for n in found)
