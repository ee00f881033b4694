"""The `evaluate` and `analyze` commands from start to finish, and their report in a browser."""

import csv
import json
import os
import shutil
import tracemalloc
from unittest import mock

import awkward
import numpy as np
import pytest
import soundfile
import torch
import transformers
from helpers import checkpoint_tensors, run, tiny_dac, train_here
from selenium import webdriver
from selenium.webdriver.support.ui import WebDriverWait

from harp_dac import analyze, evaluate
from harp_dac.evaluation.metrics import signal
from harp_dac.evaluation.metrics.kad import Embedding, load_embedding
from harp_dac.evaluation.results import scoring
from harp_dac.evaluation.run import evaluate as run_evaluation
from harp_dac.evaluation.systems.loading import load_systems
from harp_dac.evaluation.systems.references import Reference
from harp_dac.support.errors import UserError

HOSTILE = "=<img src=x onerror=alert(1)> $a_{$"


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def words(*arguments):
    return [str(argument) for argument in arguments]


@pytest.fixture(scope="module")
def place(collection, tmp_path_factory):
    """References in two domains, a run of ours, and a stock 16 kHz model."""
    place = tmp_path_factory.mktemp("evaluation")
    files = [
        (f"{HOSTILE}/a.wav", 44100, 1),
        (f"{HOSTILE}/b.flac", 48000, 2),
        ("speech/c.wav", 44100, 1),
        ("speech/d.wav", 48000, 2),
    ]
    sources = sorted(collection.glob("val/*/*.wav"))
    for index, (name, rate, channels) in enumerate(files):
        samples, _ = soundfile.read(sources[index], 30000)
        awkward.write(place / "reference" / name, samples, rate, channels)
    train_here(data=collection, save_path=place / "ours", num_iters=1, lr_factors="bands=2e4")
    tiny_dac(sample_rate=16000, n_codebooks=6).save(place / "stock.pth", package=False)
    return place


@pytest.fixture(scope="module")
def output(place):
    """The results of both commands. `evaluate` also scores the references as an estimate."""
    hostile_name = "_" + HOSTILE.replace("=", "")  # An equals sign would end the name.
    common = words("--reference", place / "reference", "--output", place / "out", "--examples", 1)
    common += words("--weights", place / "ours", f"{hostile_name}={place / 'stock.pth'}")
    run("harp_dac.evaluate", *common, "--estimate", place / "reference")
    analyze.main([*common, "--tones", "2"])
    return place / "out"


@pytest.mark.slow
def test_every_file_system_and_tier_has_a_row_and_the_summary_agrees(output):
    rows = table(output / "metrics.csv")
    summary = json.loads((output / "summary.json").read_text())
    assert len(rows) == 4 * (4 + 4 + 1)
    assert rows[0]["file"] == f"'{HOSTILE}/a.wav"
    assert [row["n_quantizers"] for row in rows[:9]] == ["3", "5", "7", "9", "2", "4", "5", "6", ""]
    assert list(summary["domains"]) == ["all", HOSTILE, "speech"]

    def speech(system, tier):
        return np.array(
            [
                float(r["si_sdr"])
                for r in rows
                if (r["domain"], r["system"], r["tier"]) == ("speech", system, tier)
            ]
        )

    domain = summary["domains"]["speech"]
    assert domain["scores"][1]["metrics"]["si_sdr"]["mean"] == pytest.approx(
        speech("ours", "2").mean()
    )
    (pair,) = [
        d
        for d in domain["differences"]
        if (d["system"], d["baseline"], d["baseline_tier"]) == ("reference", "ours", 2)
    ]
    gaps = speech("reference", "1") - speech("ours", "2")
    # With two files, the bootstrap's interval runs from one file's value to the other's.
    interval = [pair["metrics"]["si_sdr"][end] for end in ("low", "high")]
    assert interval == pytest.approx(sorted(gaps))


@pytest.mark.slow
def test_the_analysis_sets_learned_centres_beside_the_centroids_that_evaluate_found(output, place):
    ours, stock = json.loads((output / "analysis.json").read_text())["systems"]
    assert (len(ours["stages"]), len(ours["groups"]), stock["learned_centres"]) == (9, 4, None)
    trained = checkpoint_tensors(place / "ours/latest")["harp/state.pth/harp/bands.centres"]
    assert (trained - torch.tensor([10, 30, 50, 70])).abs().min() > 1
    assert [80 * c["centre"] for c in ours["learned_centres"]] == pytest.approx(trained.tolist())
    scores = json.loads((output / "summary.json").read_text())["domains"]["all"]["scores"]
    assert [g["centroid"]["mean"] for g in ours["groups"]] == pytest.approx(
        [s["metrics"]["centroid"]["mean"] for s in scores[:4]]
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromedriver"), reason="needs chromium and chromedriver")
def test_the_report_works_offline_in_chromium(output, tmp_path):
    options = webdriver.ChromeOptions()
    for flag in [
        "headless",
        "disable-gpu",
        "disable-background-networking",
        "disable-component-update",
        "mute-audio",
    ]:
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver"))
    ) as browser:
        browser.get(shutil.copy(output / "report.html", tmp_path / "alone.html").as_uri())
        text = browser.find_element("tag name", "body").text
        ask = browser.execute_script
        assert f"{HOSTILE}/a.wav" in text and "Harmonic probe" in text
        assert ask("return [...document.images].map(i => i.naturalWidth > 500)") == [True] * 8
        assert ask("return performance.getEntriesByType('resource').length") == 0

        # Switching to another decode keeps the position. The playback rate of 0 holds it still.
        audio = "document.querySelector('#examples ~ .player audio')"
        WebDriverWait(browser, 20).until(lambda _: ask(f"return {audio}.readyState") > 0)
        ask(f"{audio}.currentTime = 0.3; {audio}.defaultPlaybackRate = 0")
        button = browser.find_elements("css selector", "#examples ~ .player button")[2]
        button.click()
        WebDriverWait(browser, 20).until(
            lambda _: ask(f"return {audio}.readyState > 1 && !{audio}.paused")
        )
        assert ask(f"return {audio}.src") == button.get_attribute("data-audio")
        assert ask(f"return {audio}.currentTime") == pytest.approx(0.3, abs=0.01)
        assert text.index("Means over 4 files") < text.index("Harmonic probe")

        # A worst file can be played too.
        browser.find_element("css selector", "#worst ~ details summary").click()
        browser.find_elements("css selector", "details .player button")[1].click()
        WebDriverWait(browser, 20).until(
            lambda _: ask("return document.querySelector('audio').duration")
        )

        # With every section open, no table is cut off on a laptop, nor the page on a phone.
        ask("for (const part of document.querySelectorAll('details')) part.open = true")
        laptop = {"width": 1280, "height": 700, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", laptop)
        parts = "[...document.querySelectorAll('.scroll')]"
        assert ask(f"return Math.max(...{parts}.map(p => p.scrollWidth - p.clientWidth))") == 0
        phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": True}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        assert ask("return document.documentElement.scrollWidth") == 360
        assert browser.get_log("browser") == []


@pytest.mark.slow
def test_awkward_files_behave_as_in_training(place, tmp_path):
    files = awkward.write_all(tmp_path / "files")
    summary = run_evaluation(
        files, load_systems([str(place / "stock.pth")], tiers=[6]), tmp_path, examples=0
    )
    rows = {os.path.basename(row["file"]): row for row in table(tmp_path / "metrics.csv")}
    assert len(rows) == len(awkward.SAME) + 4
    assert all(np.isfinite(float(row["mel_distance"])) for row in rows.values())
    assert rows["silence.wav"]["si_sdr"] == rows["tiny.wav"]["stoi"] == ""
    assert summary["domains"]["edge"]["scores"][0]["metrics"]["si_sdr"]["undefined"] == 1
    assert {os.path.basename(row["file"]) for row in table(tmp_path / "problems.csv")} == set(
        awkward.BROKEN
    )


def test_estimates_are_paired_and_their_faults_reported(tmp_path):
    sound = 0.1 * np.random.default_rng(0).standard_normal(20000)
    for name in ("good", "late", "short", "missing", "twice"):
        awkward.write(tmp_path / f"ref/{name}.wav", sound)
    estimates = {
        "good.flac": sound,
        "late.wav": np.roll(sound, 50),
        "short.aiff": sound[:15000],
        "extra.wav": sound,
        "twice.flac": sound,
        "twice.aiff": sound,
    }
    for name, samples in estimates.items():
        awkward.write(tmp_path / "opus" / name, samples)
    summary = run_evaluation(
        tmp_path / "ref", load_systems(estimates=[str(tmp_path / "opus")]), tmp_path / "out"
    )
    expected = {
        "extra.wav": "no reference",
        "missing.wav": "no estimate",
        "twice.wav": "ambiguous",
        "late.wav": "1.134 ms late; this is not undone",
        "short.wav": "unequal lengths",
    }
    assert [problem["file"] for problem in summary["problems"]] == list(expected)
    assert all(expected[problem["file"]] in problem["problem"] for problem in summary["problems"])
    good, late, short = (float(row["si_sdr"]) for row in table(tmp_path / "out/metrics.csv"))
    assert good > 60 and late < 0
    # Two of its nine frames are silent, and count as -120 dB.
    assert short == pytest.approx(7 / 9 * 10 * np.log10(15000 / 5000) - 2 / 9 * 120, abs=0.2)


def test_an_interrupted_evaluation_keeps_its_work_and_new_weights_redo_it(place, tmp_path):
    weights = shutil.copy(place / "stock.pth", tmp_path)
    real = scoring.score_file

    def attempt(interrupt_at=None):
        """Evaluate the four files, and return how many of them were not in the cache."""

        def score(*arguments):
            if spy.call_count == interrupt_at:
                raise KeyboardInterrupt
            return real(*arguments)

        with mock.patch.object(scoring, "score_file", side_effect=score) as spy:
            run_evaluation(place / "reference", load_systems([weights]), tmp_path, (), examples=0)
        return spy.call_count

    with pytest.raises(KeyboardInterrupt):
        attempt(3)
    kept = table(tmp_path / "metrics.csv")
    assert len(kept) == 2 * 4  # Two files were finished, with four tiers each.
    assert attempt() == 2
    assert table(tmp_path / "metrics.csv")[:8] == kept
    tiny_dac(seed=1, sample_rate=16000).save(weights, package=False)
    assert attempt() == 4


@pytest.mark.slow
def test_one_encode_serves_all_tiers_and_memory_does_not_grow_with_length(
    place, tmp_path, monkeypatch
):
    monkeypatch.setattr(signal, "SEGMENT_SECONDS", 2)
    (system,) = load_systems([str(place / "stock.pth")], tiers=[1, 2], chunk_seconds=2)
    encodes = []
    peaks = []
    system.codec.model.encoder.register_forward_hook(lambda *_: encodes.append(1))
    for seconds in (2, 20, 60):
        path = awkward.write(tmp_path / "long.wav", np.tile(awkward.SOUND, seconds // 2), 16000)
        tracemalloc.start()
        scoring.score_file(system, Reference(str(path), ""), scoring.Settings(16000, ()))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert len(encodes) == 1 + 10 + 30
    assert peaks[2] < 1.2 * peaks[1]


@pytest.fixture(scope="module")
def tiny_clap(tmp_path_factory):
    """A CLAP with random weights, its feature extractor, and both as our embedding."""
    torch.manual_seed(0)
    audio = {
        "depths": [1, 1, 1, 1],
        "num_attention_heads": [1] * 4,
        "patch_embeds_hidden_size": 8,
        "hidden_size": 64,
    }
    text = {
        "hidden_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "intermediate_size": 8,
        "vocab_size": 9,
    }
    config = transformers.ClapConfig(text_config=text, audio_config=audio, projection_dim=6)
    model = transformers.ClapModel(config).eval()
    features = transformers.ClapFeatureExtractor(truncation="rand_trunc")
    folder = tmp_path_factory.mktemp("clap")
    model.save_pretrained(folder)
    features.save_pretrained(folder)
    return model, features, load_embedding(str(folder))


def test_claps_rows_are_those_of_transformers_on_kadtks_windows(tiny_clap):
    model, features, clap = tiny_clap

    def embedded_by_transformers(audio):
        inputs = features(audio, sampling_rate=48000, return_tensors="pt")
        return model.get_audio_features(**inputs).pooler_output.detach()

    clip = np.round(awkward.SOUND.astype("f4") * 2**15) / 2**15
    expected = embedded_by_transformers(clip).half()
    np.testing.assert_allclose(clap.embed(clip, 48000), expected, atol=1e-4)

    # As in kadtk, a window of 10 s starts at every second, and is padded with zeros.
    windows = [np.pad(clip[start:], (0, 480000 - len(clip) + start)) for start in (0, 48000)]
    expected = embedded_by_transformers(windows)
    assert (expected[0] - expected[1]).abs().max() > 5e-3
    np.testing.assert_allclose(clap.rows(clip, 48000), expected, atol=1e-3)


def test_kad_prefers_a_copy_to_an_untrained_model(place, tmp_path, tiny_clap):
    _, _, clap = tiny_clap
    moments = Embedding("moments", lambda x, rate: [x.std(), np.abs(np.diff(x)).mean()])
    systems = load_systems([str(place / "stock.pth")], [str(place / "reference")], tiers=[6])
    untrained_kad = {}
    for embedding in (clap, moments):
        summary = run_evaluation(place / "reference", systems, tmp_path, (), embedding, examples=0)
        untrained, copy = (score["kad"] for score in summary["domains"]["all"]["scores"])
        assert untrained["embedding"] == embedding.name
        assert copy["value"] < min(0, untrained["value"])
        untrained_kad[embedding.name] = untrained["value"]
    # CLAP's windows of these short files are mostly zeros, so only the moments differ this much.
    assert untrained_kad["moments"] > 0


def test_a_folder_that_holds_no_clap_is_refused(place):
    with pytest.raises(UserError, match=r"cannot load .*CLAP"):
        load_embedding(str(place / "reference"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "nothing to compare"),
        ("--wieghts ours", "Did you mean --weights"),
        ("--weights reference", "holds no latest/dac/weights.pth"),
        ("--weights reference/speech/c.wav", "not a file of weights"),
        ("--weights ours/latest/discriminator/weights.pth", "does not fit"),
        ("--weights ours ours/latest", "same name"),
        ("--weights ours --tiers 3 12", "must rise within 1..9"),
        ("--estimate reference/speech", "no file could be scored"),
    ],
)
def test_bad_input_is_refused(place, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(place)
    with pytest.raises(UserError, match=message):
        evaluate.main(words("--reference", "reference", "--output", tmp_path, *arguments.split()))
