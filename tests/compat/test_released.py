"""What each release stored still opens."""

import json
import tarfile

import numpy as np
import pytest
import soundfile
import torch
from helpers import ROOT, noise, tiny_dac, train_here

from harp_dac import Harp, TokenDataset, Tokenizer, UserError, decode, encode, evaluate
from harp_dac.coding.weights.loading import read_weights
from harp_dac.config.records import RunRecord
from harp_dac.report.page import write_report

RELEASES = ["807c321", "55b1f12", "fd982bb", "f7f0bec"]


@pytest.fixture(params=RELEASES)
def released(request, tmp_path):
    with tarfile.open(ROOT / f"tests/released/{request.param}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.mark.parametrize("released", RELEASES[2:], indirect=True)
def test_its_outputs_are_known_by_their_recorded_origins(released, capsys, monkeypatch):
    monkeypatch.chdir(released)
    decode.main("packed --weights run --output decoded".split())
    assert "2 were already there" in capsys.readouterr().out
    soundfile.write("audio/mono.wav", noise(1).flatten().numpy(), 44100)
    with pytest.raises(UserError):
        encode.main("audio --weights run --output packed --tier 3".split())
    # Only the record knows where the release's input lay.
    assert "was made from /tmp/release/audio/mono.wav" in capsys.readouterr().err


@pytest.mark.slow
def test_its_checkpoint_continues_as_it_would_have_there(released, collection):
    start, expected = (
        read_weights(released / name / "weights.pth").tensors
        for name in ("run/latest/dac", "continued")
    )
    keys = {"AdamW.eps": 1.0, "AdamW.lr": 1e-3, "ExponentialLR.gamma": 0.9}
    keys |= {"lambdas.band/loss": 400, "data": collection, "save_path": released / "run"}
    state = train_here(keys=keys, resume=True, tf32=True)
    assert state.progress.history["step"] == [1, 2, 4]
    changed = {change["key"] for change in RunRecord.load(released / "run").changes}
    assert changed == {"data", "num_iters", "training files", "validation files"}
    for part in ("encoder", "quantizer", "decoder"):
        found, wanted, before = (
            torch.cat([tensors[name].flatten() for name in start if name.startswith(part)])
            for tensors in (state.generator.state_dict(), expected, start)
        )
        assert (found - wanted).norm() < 0.01 * (wanted - before).norm()


@pytest.mark.slow
def test_its_results_open_and_its_weights_score_the_same(released, collection):
    def full_rate(folder):
        summary = json.loads((folder / "summary.json").read_text())
        return summary["domains"]["all"]["scores"][-1]["metrics"]["mel_distance"]["mean"]

    then = full_rate(released / "results")
    page = write_report(released / "results").read_text()
    assert f"{then:.3f}" in page and "Harmonic probe" in page
    words = ["--reference", collection / "val", "--weights", released / "run", "--metrics"]
    evaluate.main(
        [*map(str, words), "--output", str(released / "now"), "--examples", "0", "--as_is"]
    )
    assert full_rate(released / "now") == pytest.approx(then, rel=1e-4)


@pytest.mark.parametrize("released", RELEASES[1:], indirect=True)
@pytest.mark.parametrize("name", ["mono.wav", "stereo.wav"])
def test_its_tokens_open_and_decode_as_they_did(released, name):
    codec = Tokenizer(released / "run", "cpu")
    then, rate = soundfile.read(released / "decoded" / name, always_2d=True)
    packed = codec.load(released / "packed" / f"{name}.hdac")
    array = codec.load(released / "arrays" / f"{name}.npy")
    assert packed.header.rate == array.header.rate == rate
    np.testing.assert_allclose(codec.decode(packed), then.T, atol=1e-5)
    np.testing.assert_allclose(codec.decode(array, tier=3), then.T, atol=1e-5)
    samples, _ = soundfile.read(released / "audio" / name, always_2d=True)
    for channel, codes in zip(samples.T, array.codes, strict=True):  # Each then had its own gain.
        assert np.array_equal(codec.encode(channel, rate).codes[0], codes)


@pytest.mark.parametrize("released", RELEASES[3:], indirect=True)
def test_its_labelled_tokens_open_and_their_folder_is_continued(released, capsys, monkeypatch):
    monkeypatch.chdir(released)
    expected = [("a", "Grüße", "7"), ("b", "one", "x"), ("c", "two", "x")]

    def labels():
        return [(item["key"], item["text"], item["speaker"]) for item in TokenDataset("labelled")]

    assert labels() == expected
    encode.main("segments.jsonl --weights run --output labelled --mono".split())
    assert "3 were already there" in capsys.readouterr().out and labels() == expected


@pytest.mark.parametrize("released", RELEASES[3:], indirect=True)
def test_its_wrappers_state_continues_as_it_would_have_there(released):
    stored = torch.load(released / "wrapper.pth", weights_only=True)
    model = Harp(tiny_dac(seed=1)).train()
    model.load_state_dict(stored["state_dict"])
    optimizer = torch.optim.SGD(model.parameters(), 1e-3)
    for seed, expected in enumerate(stored["next_losses"], 2):
        audio = noise(seed=seed)
        out = model(audio)
        loss = (out["audio"] - audio).abs().mean() + 5 * out["band/loss"]
        loss = loss + out["vq/commitment_loss"]
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        assert loss.item() == pytest.approx(expected, rel=1e-4)
