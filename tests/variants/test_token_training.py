"""The semantic and consistency losses, the clean target, and what they ask of every part."""

import numpy as np
import pytest
import soundfile
import torch
import torchaudio
import transformers
from audiotools.data.transforms import BaseTransform
from helpers import (
    CPU,
    assert_identical_checkpoints,
    assert_same_tensors,
    checkpoint_tensors,
    flags,
    logged_values,
    noise,
    run,
    step_gradients,
    tiny_config,
    tiny_state,
    train_here,
)
from torch import nn

import harp_dac
from harp_dac import UserError
from harp_dac.training.collection import list_data
from harp_dac.training.datasets import Excerpts
from harp_dac.training.run.validation import Totals
from harp_dac.training.step.update import train_step

pytestmark = pytest.mark.usefixtures("own_code")
WHOLE = {"GroupQuantizer.dropout": 0, "grad_clip": 1e9}


@pytest.fixture(scope="module")
def teacher(tmp_path_factory):
    """The keys of a small HuBERT with wav2vec2's frames, 400 samples long and 320 apart."""
    folder = tmp_path_factory.mktemp("teacher")
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 16}
    config = transformers.HubertConfig(num_hidden_layers=3, conv_dim=[8] * 7, **sizes)
    transformers.HubertModel(config).save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    return {"SpeechDistillation.teacher": str(folder), "SpeechDistillation.layer": 2}


def assert_gradients(state, audio, name, by_hand):
    parameters = dict(state.generator.encoder.named_parameters("encoder"))
    del parameters["encoder.block.4.bias"]  # It cancels in the consistency loss, but for rounding.
    gradients = torch.autograd.grad(by_hand, list(parameters.values()))
    logs, found = step_gradients(state, audio)
    assert logs[name].item() == pytest.approx(by_hand.item(), rel=1e-4)
    assert_same_tensors(found, dict(zip(parameters, gradients, strict=True)), 5e-3)


@pytest.mark.parametrize("student, stages", [("stage", 1), ("group", 3)])
def test_the_semantic_loss_compares_frames_that_lie_at_the_same_time(teacher, student, stages):
    keys = teacher | WHOLE | {"SpeechDistillation.student": student}
    state, x = tiny_state(keys=keys, lambdas="semantic/loss=1"), noise(length=6400)
    folder = teacher["SpeechDistillation.teacher"]
    heard = list(torchaudio.functional.resample(x[:, 0], 44100, 16000).numpy())
    inputs = transformers.AutoFeatureExtractor.from_pretrained(folder)(heard, sampling_rate=16000)
    hubert = transformers.HubertModel.from_pretrained(folder)
    with torch.no_grad():
        states = hubert(torch.tensor(np.stack(inputs.input_values)), output_hidden_states=True)
    vectors = states.hidden_states[2].mT.numpy()
    theirs = (320 * np.arange(vectors.shape[2]) + 200) / 16000
    ours = (64 * np.arange(100) + 32) / 44100
    wanted = np.apply_along_axis(lambda v: np.interp(ours, theirs, v - v.mean()), 2, vectors)

    model = state.generator
    latent = model.quantizer.eval()(model.encoder(x), stages)[0]
    projected = state.losses["semantic/loss"].project(latent.mT)
    similarity = torch.cosine_similarity(projected, torch.tensor(wanted).float().mT, dim=2)
    assert_gradients(state, x, "semantic/loss", 1 - similarity.mean())


def test_a_teacher_that_cannot_serve_is_refused_by_its_key(teacher):
    for change, cause in [({"layer": 4}, "past its last, 3"), ({"teacher": "/no"}, "no such")]:
        keys = teacher | {f"SpeechDistillation.{name}": value for name, value in change.items()}
        with pytest.raises(UserError, match=f"SpeechDistillation.teacher .*{cause}"):
            tiny_state("harp44k-semantic", keys)


@pytest.mark.parametrize("grad_accum", [1, 2])
def test_the_consistency_loss_compares_a_slice_alone_with_itself_in_context(grad_accum):
    state, x = tiny_state(keys=WHOLE, lambdas="consistency/loss=1", grad_accum=grad_accum), noise()
    whole = state.generator.encoder(x)
    error = state.generator.encoder(x[..., 8 * 64 : 12 * 64]) - whole[..., 8:12]
    by_hand = (error.square().mean((1, 2)) / (whole.var(2).mean(1) + 1e-8)).mean()
    assert_gradients(state, x, "consistency/loss", by_hand)


def test_corruption_changes_the_input_alone_and_no_clean_excerpt(collection, tmp_path):
    soundfile.write(tmp_path / "hiss.wav", noise(1, 44100).flatten(), 44100)
    keys = {"data": collection, "AudioDataset.duration": 0.5}
    mixing = {"train/build_transform.corrupt": "BackgroundNoise", "BackgroundNoise.n_bands": 1}
    mixing |= {"BackgroundNoise.sources": tmp_path, "BackgroundNoise.snr": "[const, 10]"}

    def batch(scope, **more):
        config = tiny_config(keys=keys | more)
        return Excerpts(config, scope, list_data(config).domains[scope]).batch(range(8))

    plain, mixed = batch("train"), batch("train", **mixing)
    assert plain.corrupted is None and batch("val", **mixing).corrupted is None
    assert torch.equal(plain.audio, mixed.audio)
    added = mixed.corrupted - mixed.audio
    assert added.std(2).min() > 0 and len(added[..., 0].unique()) == 8
    snr = 10 * torch.log10(mixed.audio.square().sum() / added.square().sum())
    assert 8 < snr < 16  # It is set in LUFS, which count hiss for more than its energy.
    some = batch("train", **mixing, **{"build_transform.corrupt_prob": 0.5})
    assert 0 < (some.corrupted == some.audio).all(2).sum() < 8


@pytest.mark.parametrize("grad_accum", [1, 2])
def test_every_loss_compares_the_corrupted_inputs_decode_with_the_clean_audio(grad_accum):
    state, clean, heard = tiny_state(keys=WHOLE, grad_accum=grad_accum), noise(), noise(seed=1)
    model, totals = state.generator, Totals()
    totals.measure(state, clean, heard)
    with torch.no_grad():
        distance = (model.eval()(heard)["audio"] - clean).abs().mean().item()
        band = state.harp(model.decoder, state.quantizer(model.encoder(heard)), clean).loss.item()
    logs = train_step(state, CPU, clean, True, heard)
    assert logs["waveform/loss"].item() == pytest.approx(distance, rel=1e-5)
    assert 5 * logs["band/loss"].item() == pytest.approx(band, rel=1e-4)
    assert totals.results(state)["waveform/loss"] == pytest.approx(distance, rel=1e-5)


def test_only_the_losses_that_ask_are_validated_and_each_excerpt_counts_once():
    @harp_dac.register_loss("mine/level", "mine/none")
    class Level:
        in_validation = True

        def __call__(self, batch):
            yield {"mine/level": batch.real.mean()}
            yield {"mine/level": (batch.fake - batch.model.decoder(batch.z)).abs().max() + 1}

    @harp_dac.register_loss("mine/groups")
    class Groups:
        in_validation = True

        def score(self, increment):
            return increment.group * increment.target.mean((1, 2))

    state, totals = tiny_state(lambdas="mine/level=1 mine/groups=0 si_sdr/loss=1"), Totals()
    for size, level in [(3, 0.1), (1, 0.5)]:
        totals.measure(state, torch.full((size, 1, 1280), level))
    found = totals.results(state)
    expected = {"mine/level": 1.2, "mine/none": 0, "mine/groups": 6 * 0.2}
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-5)
    assert "si_sdr/loss" not in found


@pytest.mark.slow
def test_frozen_tensors_are_saved_only_if_they_change(collection, tmp_path):
    @harp_dac.register_loss("mine/taught")
    class Taught(nn.Module):
        def __init__(self, gain: float = 1.0):
            super().__init__()
            self.teacher = nn.Sequential(nn.Linear(1, 1), nn.BatchNorm1d(1)).requires_grad_(False)
            self.teacher.eval()[0].weight.fill_(gain)
            self.student = nn.Parameter(torch.ones(()))
            self.follower = nn.Parameter(torch.zeros(()), requires_grad=False)

        def forward(self, batch):
            wanted = self.teacher(batch.real.mean(2)) + self.follower
            return (self.student * batch.fake.mean(2) - wanted).square().mean()

        def after_step(self):
            self.follower.data.lerp_(self.student.data, 0.5)

    keys = {"lambdas.mine/taught": 1, "data": collection, "resume_if_present": True}
    for folder, steps in [("whole", 4), ("parts", 2), ("parts", 4)]:
        state = train_here(keys=keys, save_path=tmp_path / folder, num_iters=steps)
    assert_identical_checkpoints(tmp_path / "whole/latest", tmp_path / "parts/latest")
    path = tmp_path / "parts/latest/harp/state.pth"
    saved = torch.load(path, weights_only=True)
    assert set(saved["added"]["loss mine/taught"]) == {"student", "follower"}

    keys |= {"Taught.gain": 2}
    train_here(keys=keys, save_path=tmp_path / "whole", num_iters=5)
    assert "Taught.gain was None, is 2.0" in (tmp_path / "whole/log.txt").read_text()

    # An earlier release saved the teacher, which then counts for more than the builder's.
    del saved["frozen"]
    saved["added"]["loss mine/taught"] = state.losses["mine/taught"].state_dict()
    torch.save(saved, path)
    for steps in (5, 6):
        state = train_here(keys=keys, save_path=tmp_path / "parts", num_iters=steps)
        assert state.losses["mine/taught"].teacher[0].weight == 1


@pytest.mark.slow
def test_all_three_train_together_and_two_processes_match_one(teacher, collection, tmp_path):
    keys = teacher | {"AdamW.eps": 1.0, "AdamW.lr": 1e-3, "AudioDataset.duration": 0.1}
    keys |= {"lambdas.consistency/loss": 10, "build_transform.corrupt": "Quantization"}
    keys |= {"data": collection, "num_iters": 2, "save_iters": [1]}
    train_here("harp44k-semantic", keys, save_path=tmp_path / "one")
    run("harp_dac.train", *flags("harp44k-semantic", keys, save_path=tmp_path / "two", nproc=2))
    start, one, two = (
        checkpoint_tensors(tmp_path / name) for name in ("one/1", "one/latest", "two/latest")
    )
    added = [name for name in two if "/added/" in name]
    assert [name.rpartition("/")[2] for name in added] == ["project.weight", "project.bias"]
    for name in (*added, "dac/weights.pth/state_dict/encoder.block.0.weight_v"):
        assert (two[name] - one[name]).norm() < 0.02 * (one[name] - start[name]).norm()
    for tag in ("semantic/loss/val", "consistency/loss/val", "consistency/loss/train"):
        values = [logged_values(tmp_path / name, tag) for name in ("two", "one")]
        assert values[0] == pytest.approx(values[1], rel=1e-3) and min(values[0].values()) > 0


def test_a_corruption_that_changes_the_length_is_refused(collection):
    @harp_dac.register_transform("Shorter")
    class Shorter(BaseTransform):
        def transform(self, signal, **kwargs):
            return signal.trim(0, 10)

    config = tiny_config(keys={"data": collection, "build_transform.corrupt": "Shorter"})
    with pytest.raises(UserError, match="train/build_transform: a transform failed"):
        Excerpts(config, "train", list_data(config).domains["train"]).batch([0])
