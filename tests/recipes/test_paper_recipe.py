"""recipes/paper.py, on miniature data."""

import csv
import os
import runpy
import subprocess
import sys
from unittest import mock

import awkward
import pytest
from helpers import ROOT, flags

from harp_dac.__main__ import main as harp_dac
from harp_dac.support.errors import UserError

pytestmark = pytest.mark.slow


@pytest.fixture
def commands(monkeypatch):
    """Run `python -m harp_dac.X` in this process, to save the imports; list the calls."""
    calls = []
    real = subprocess.run

    def run(words, **options):
        if words[0] != sys.executable:
            return real(words, **options)
        calls.append(words)
        _, _, module, *arguments = words
        status = harp_dac([module.removeprefix("harp_dac."), *arguments])
        return subprocess.CompletedProcess(words, status)

    monkeypatch.setattr(subprocess, "run", run)
    return calls


def paper(*words):
    runpy.run_path(ROOT / "recipes/paper.py")["main"]([str(word) for word in words])


def test_the_paper_recipe_on_the_real_layouts(tmp_path, commands):
    # Each file has the manifest or the test domain that it belongs in, or None if it is unused.
    tree = {
        "musdb/train/A - B/mixture.wav": "train-music",
        "musdb/train/A - B/drums.wav": None,
        "musdb/test/C, D - E/mixture.wav": "music",
        "musdb/test/C, D - E/vocals.wav": None,
        "jamendo/00/100.mp3": "train-music",
        "jamendo/89/189.mp3": "train-music",
        "jamendo/90/190.mp3": "val-music",
        "libritts/train-clean-360/14/208/14_208_000001_000000.wav": "train-speech",
        "libritts/train-other-500/20/205/20_205_000001_000000.wav": None,
        "libritts/test-clean/61/70970/61_70970_000007_000001.wav": "speech",
        "audioset/unbalanced_train_segments/--a.flac": "train-general",
        "audioset/eval_segments/b.flac": None,
        "fsd50k/FSD50K.dev_audio/10.wav": None,
        "fsd50k/FSD50K.eval_audio/99.wav": "general",
    }
    for start, name in enumerate(tree):
        awkward.write(tmp_path / name, awkward.SOUND[start : start + 15000])
    tiny_model = flags(num_iters=1)[2:]  # The recipe gives its own --args.load.
    words = ["--output", tmp_path / "out", "--tones", 1]
    for name in ("musdb", "jamendo", "libritts", "audioset", "fsd50k"):
        words += [f"--{name}", tmp_path / name]
    words += tiny_model

    # A model that cannot be loaded is refused before anything runs.
    for flag in ("--kad", "--asr"):
        with pytest.raises(UserError, match=f"{flag} /nowhere"):
            paper(*words, flag, "/nowhere")
    assert not commands

    paper(*words, "--ablations", "--mushra", "--metrics", "stoi", "pesq")

    def rows(path):
        with path.open() as file:
            return list(csv.DictReader(file))

    used = {
        row["path"]: path.stem
        for path in tmp_path.glob("out/manifests/*.csv")
        for row in rows(path)
    }
    scores = rows(tmp_path / "out/evaluation/metrics.csv")
    used |= {os.path.realpath(tmp_path / "out/test" / row["file"]): row["domain"] for row in scores}
    assert used == {str(tmp_path / name): role for name, role in tree.items() if role}
    assert {row["system"] for row in scores} == {"dac", "harp", "bscodec"}
    assert "Harmonic probe" in (tmp_path / "out/evaluation/report.html").read_text()
    assert {"stoi", "pesq"} <= scores[0].keys()
    ablated = {row["system"] for row in rows(tmp_path / "out/ablations/metrics.csv")}
    assert ablated == {"harp", "dac", "no-cumulative", "rectangular-bands", "no-stop-gradient"}
    test = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/mushra/**/*.*")}
    assert tmp_path / "out/mushra/configs/harp-dac.yaml" in test

    # Running it again leaves the listening test untouched.
    paper(*words, "--mushra", "--metrics", "stoi", "pesq")
    assert {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/mushra/**/*.*")} == test

    # The models are passed on. They are not loaded here, since other tests do that.
    with (
        mock.patch("harp_dac.evaluation.metrics.kad.load_embedding"),
        mock.patch("harp_dac.evaluation.metrics.asr.Recogniser"),
        mock.patch("subprocess.run", return_value=mock.Mock(returncode=0)) as run,
    ):
        paper(*words, "--kad", "a/b", "--asr", "c/d", "--asr_language", "en", "--mushra", "next")
    calls = {call.args[0][2]: set(call.args[0]) for call in run.call_args_list}
    assert {"--kad=a/b", "--asr=c/d", "--asr_language=en"} <= calls["harp_dac.evaluate"]
    assert "--name=next" in calls["harp_dac.listen"]
