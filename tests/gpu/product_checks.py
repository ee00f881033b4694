"""The product on a GPU, against the CPU. test_gpu.py runs these on a real one, or the stand-in."""

import json
import re
import shutil

import numpy as np
import pytest
import soundfile
import torch
from codecs_for_tests import call, lively_dac, saved, stock, white
from helpers import (
    CPU,
    assert_identical_checkpoints,
    assert_same_tensors,
    checkpoint_tensors,
    flags,
    logged_values,
    noise,
    step_gradients,
    tiny_config,
)
from standin_device import is_real, recording

from harp_dac import Harp, Tokenizer, check, decode, encode, evaluate, train
from harp_dac.init.causal import make_causal
from harp_dac.kernels.precision import in_precision
from harp_dac.kernels.snake import choice
from harp_dac.kernels.training.fastpath import faster_codec
from harp_dac.method import algorithm
from harp_dac.reshaping.frame_rate import halved
from harp_dac.tools.benchmark import meters
from harp_dac.tools.benchmark.arms import Workload
from harp_dac.tools.benchmark.traffic import Traffic, counting
from harp_dac.tools.checking.pace import Pace
from harp_dac.training import loop
from harp_dac.training.distributed.world import World
from harp_dac.training.run.validation import decode_tiers
from harp_dac.training.step.state import TrainState
from harp_dac.training.step.update import train_step

GPU = World(torch.device("cuda", 0))
# Each launch of an interpreted kernel is slow, so the model has few layers and two groups.
SMALL = {"DAC.encoder_rates": [8], "DAC.decoder_rates": [8], "DAC.n_codebooks": 2}
SMALL |= {"StageGroups.n_groups": 2, "batch_size": 2, "val/AudioDataset.n_examples": 2}
SMALL |= {"num_iters": 2, "log_freq": 1}
# The logarithm in the mel loss magnifies rounding, too much to compare gradients.
SMOOTH = {"lambdas.mel/loss": 0, "lambdas.mel/bands": 0, "lambdas.waveform/loss": 10}
INNER = {"DAC.encoder_rates": [2, 4, 8], "DAC.decoder_rates": [8, 4, 2], "DAC.encoder_dim": 4}
INNER |= {"DAC.decoder_dim": 32, "init": "filterbank", "init_clips": 4, "inner_only": True}
INNER |= {"GroupQuantizer.estimator": "diveq"}


@pytest.fixture(scope="module", autouse=True)
def verified_kernels():
    """The one comparison with the eager Snake waits for the device, so it is done beforehand."""
    for dtype in (torch.float32, torch.float16, torch.bfloat16):
        assert choice.can_fuse(torch.ones(1, dtype=dtype, device="cuda"))


@pytest.fixture(autouse=True)
def repeatable(monkeypatch):
    """A resume is compared bit for bit, so a real GPU must choose the same kernels each time."""
    monkeypatch.setenv("CUDNN_BENCHMARK", "0")
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", True)


@pytest.fixture
def steps(monkeypatch):
    """The `Record` of each step that the loop takes."""
    records = []

    def recorded(*arguments):
        with recording() as record:
            records.append(record)
            return train_step(*arguments)

    monkeypatch.setattr(loop, "train_step", recorded)
    return records


def state_on(world, recipe="harp44k", keys=None, **more):
    return TrainState(tiny_config(recipe, SMALL | (keys or {}), **more), world.device)


def run_training(folder, collection, keys=None, **more):
    keys = SMALL | {"data": collection, "save_path": folder, "device": "cuda"} | (keys or {})
    assert train.main(flags(keys=keys | more)) == 0


def assert_same_logs(found, expected, tolerance):
    for tag in ("loss/train", "adv/disc_loss/train", "mel/tier_1/val", "waveform/loss/val"):
        assert logged_values(found, tag) == pytest.approx(logged_values(expected, tag), tolerance)


def assert_fused_and_never_waiting(steps):
    assert steps and all("snake_backward" in step.kernels for step in steps)
    assert not any("sin_" in step.kernels for step in steps)  # the eager Snake's
    # The first step puts constants on the device, such as the losses' windows.
    assert [wait for step in steps[1:] for wait in step.waits] == []


@pytest.mark.parametrize(
    ("mistake", "error"),
    [
        (lambda x: x + torch.ones(2), "same device"),
        (lambda x: x.numpy(), "can't convert cuda"),
        (lambda x: x.normal_(generator=torch.Generator()), "generator"),
    ],
)
def test_the_stand_in_refuses_what_a_gpu_refuses(mistake, error):
    with pytest.raises((RuntimeError, TypeError), match=error):
        mistake(torch.ones(2, device="cuda"))


def test_a_device_error_or_a_wait_that_is_planted_in_the_step_is_caught(monkeypatch):
    state = state_on(GPU, compile=False)
    with monkeypatch.context() as patch:
        patch.setattr(algorithm, "on_device", lambda array, like: torch.from_numpy(array))
        train_step(state_on(CPU), CPU, noise(2))
        with pytest.raises(RuntimeError, match="same device"):
            train_step(state, GPU, noise(2).cuda())

    monkeypatch.setattr(algorithm, "on_device", lambda array, like: torch.from_numpy(array).cuda())
    with recording() as record:
        train_step(state_on(GPU, compile=False), GPU, noise(2).cuda())
    assert any("method/algorithm.py" in wait for wait in record.waits)


@pytest.mark.parametrize(
    "recipe", ["harp44k", "harp44k-fast", "harp44k-ordered", "ablations/shelf-only", "bscodec44k"]
)
def test_a_step_has_the_cpus_gradients(recipe):
    keys = SMOOTH | {"batch_size": 4, "compile": recipe == "harp44k"}
    found = step_gradients(state_on(GPU, recipe, keys), noise())[1]
    expected = step_gradients(state_on(CPU, recipe, keys, compile=False), noise())[1]
    assert_same_tensors({name: t.cpu() for name, t in found.items()}, expected, 5e-3)


def test_a_run_follows_the_cpus_and_resumes_exactly(collection, tmp_path, steps):
    keys = {"val_idx": [0], "weight_average": 0.9, "save_iters": [1]}
    with recording() as whole:
        run_training(tmp_path / "gpu", collection, keys)
    assert_fused_and_never_waiting(steps)
    assert "sin_" not in whole.kernels  # so validation and the samples were fused too
    run_training(tmp_path / "cpu", collection, keys, device="cpu")
    assert_same_logs(tmp_path / "gpu", tmp_path / "cpu", 1e-3)

    assert all(tensor.is_cpu for tensor in checkpoint_tensors(tmp_path / "gpu/latest").values())
    shutil.copytree(tmp_path / "gpu/1", tmp_path / "resumed/latest")
    run_training(tmp_path / "resumed", collection, keys, resume=True, val_idx=[])
    assert_identical_checkpoints(tmp_path / "resumed/latest", tmp_path / "gpu/latest")


def test_fp16_finds_its_scale_and_resumes(collection, tmp_path, steps, capsys, monkeypatch):
    keys = {"precision": "fp16", "val_idx": [0]}
    run_training(tmp_path / "gpu", collection, keys, num_iters=1)
    assert "fp16 skipped 1 steps while it searched" in capsys.readouterr().out

    # The rest of the search is cut short.
    path = tmp_path / "gpu/latest/harp/state.pth"
    content = torch.load(path, weights_only=True)
    assert content["loss_scale"]["value"] == 2**15
    content["loss_scale"]["value"].fill_(2**-3)
    torch.save(content, path)
    steps.clear()
    run_training(tmp_path / "gpu", collection, keys, resume=True, num_iters=3, val_idx=[])
    assert_fused_and_never_waiting(steps)
    assert logged_values(tmp_path / "gpu", "other/skipped/train") == {1: 1, 2: 0, 3: 0}
    assert "non-finite" not in capsys.readouterr().out

    run_training(tmp_path / "cpu", collection, num_iters=1, device="cpu")
    found, expected = (logged_values(tmp_path / name, "mel/loss/train") for name in ("gpu", "cpu"))
    assert found[1] == pytest.approx(expected[1], rel=0.02)


def test_the_inner_layers_train_with_diveq_as_on_the_cpu(collection, tmp_path, steps):
    run_training(tmp_path / "gpu", collection, INNER)
    assert_fused_and_never_waiting(steps)
    run_training(tmp_path / "cpu", collection, INNER, device="cpu")
    assert_same_logs(tmp_path / "gpu", tmp_path / "cpu", 1e-2)


def test_validation_may_round_to_tf32_only_in_the_decoder():
    states = [state_on(GPU, tf32=allowed, compile=False) for allowed in (True, False)]
    latents = []
    for state in states:
        state.generator.encoder.register_forward_hook(lambda _, audio, z: latents.append(z))
    rounded, exact = (decode_tiers(state, noise(1).cuda())[1] for state in states)
    assert torch.equal(*latents)
    assert (rounded - exact).norm() < 1e-2 * exact.norm()
    assert is_real() or not torch.equal(rounded, exact)  # cuDNN may leave small layers in fp32.


def test_half_precision_ends_before_the_waveforms_layer_and_is_counted_as_it_runs():
    def count(device):
        decoder = lively_dac(encoder_rates=[8], decoder_rates=[8]).decoder.to(device)
        formats = []
        decoder.model[-2].register_forward_pre_hook(lambda _, x: formats.append(x[0].dtype))
        latents, traffic = torch.zeros(2, 4, 20, device=device), Traffic()
        with faster_codec(decoder, compile=True), counting(traffic):
            in_precision("bf16", decoder, latents).sum().backward()
        assert formats == [torch.float32]
        return traffic

    on_gpu, on_meta = count("cuda"), count("meta")
    assert on_meta.flops == on_gpu.flops
    for name in ("snake", "snake_backward", "convolution", "convolution_backward", "_to_copy"):
        assert on_meta.bytes[name] == on_gpu.bytes[name] > 0, name


def test_check_passes_and_leaves_the_warm_up_out_of_the_peak(
    collection, tmp_path, monkeypatch, capsys
):
    peak = [0]

    def step(state, world, audio, log_all=False):
        """Take a step, of which only the first needs 9 GB."""
        peak[0] = max(peak[0], 2e9 if state.progress.step else 9e9)
        return train_step(state, world, audio, log_all)

    monkeypatch.setattr("harp_dac.tools.checking.pace.train_step", step)
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda: peak[0])
    monkeypatch.setattr(torch.cuda, "reset_peak_memory_stats", lambda: peak.__setitem__(0, 0))
    # A step, one on shorter clips, validation and the loader. All but validation are timed twice.
    seconds = iter([9.0, 1.0, 9.0, 0.95, 1.0, 9.0, 0.1])
    monkeypatch.setattr(Pace, "_timed", lambda *_: next(seconds))
    assert check.main(flags(keys=SMALL, data=collection, save_path=tmp_path, device="cuda")) == 0
    found = capsys.readouterr().out
    assert re.search("step: .* peak memory 2.0 GB .* The host is the limit", found)
    assert "not fused" not in found and "This run is ready" in found


def test_check_times_only_steps_that_it_has_taken_before(monkeypatch):
    pace, taken = Pace(state_on(GPU, compile=False), GPU, {}), []

    def step(state, world, audio, log_all=False):
        taken.append(state.progress.step)
        state.progress.step += 1

    monkeypatch.setattr("harp_dac.tools.checking.pace.train_step", step)
    pace._timed_steps(noise(2))
    assert taken[-10:] == taken[:10] == list(range(10))


def test_the_benchmark_times_the_fused_snake_after_counting_flops(monkeypatch, capsys):
    decoder, records = lively_dac(decoder_rates=[2]).decoder.cuda(), []

    def step():
        with recording() as record, faster_codec(decoder, compile=True):
            decoder(torch.zeros(1, 8, 20, device="cuda")).sum().backward()
        records.append(record)

    monkeypatch.setattr(meters, "build_step", lambda *_: step)
    monkeypatch.setattr(choice, "_verified", set())
    assert meters.measure_arm("exact", Workload(device="cuda"), 0, 1)["flops"] > 0
    assert "snake_backward" in records[-1].kernels and "sin_" not in records[-1].kernels
    assert not capsys.readouterr().err


@pytest.fixture(scope="module")
def model():
    return lively_dac(encoder_rates=[5], decoder_rates=[5], n_codebooks=4)


@pytest.fixture(scope="module")
def weights(model, tmp_path_factory):
    return saved(model, tmp_path_factory.mktemp("model") / "weights.pth")


def test_clips_of_unequal_length_get_the_stock_codes_and_audio(model, weights):
    codec, clips = Tokenizer(weights, "cuda"), [white(n, seed=n) for n in (1000, 911, 3)]
    with recording() as record, torch.autocast("cuda"):
        tokens = codec.encode(clips, keep_level=True)
        decodes = codec.decode([own.codes for own in tokens])
    assert "snake" in record.kernels and "sin_" not in record.kernels
    for clip, own, decoded in zip(clips, tokens, decodes, strict=True):
        codes, audio = stock(model, clip)
        np.testing.assert_array_equal(own.codes[0], codes)
        np.testing.assert_allclose(decoded[0, : len(audio)], audio, atol=1e-5)


def test_a_network_that_cannot_stream_is_coded_with_the_fused_snake_too(model, weights):
    codec, clip = Tokenizer(weights, "cuda"), white(1000)
    codec.codec.model.encoder.register_forward_hook(lambda *_: None)
    with recording() as record:
        codes = codec.encode(clip, keep_level=True).codes
    assert record.kernels.count("snake") == 8
    np.testing.assert_array_equal(codes[0], stock(model, clip)[0])


def test_streams_give_the_stock_codes_and_audio(model, weights):
    codec, clip = Tokenizer(weights, "cuda"), white(1000)

    def streamed(stream, signal, cuts):
        pieces = np.split(signal, cuts, axis=-1)
        return np.concatenate([*map(stream.push, pieces), stream.finish()], -1)[0]

    codes, audio = stock(model, clip)
    with recording() as record:
        np.testing.assert_array_equal(streamed(codec.streaming_encoder(), clip, [2, 403]), codes)
        decoded = streamed(codec.streaming_decoder(), codes, [1, 77])
    np.testing.assert_allclose(decoded[: len(audio)], audio, atol=1e-5)
    assert "snake" in record.kernels and "sin_" not in record.kernels


def test_encode_decode_and_evaluate_give_the_cpus_results(weights, tmp_path):
    (tmp_path / "audio").mkdir()
    soundfile.write(tmp_path / "audio/a.wav", white(6000, 2), 48000, "FLOAT")

    def results(device):
        folder = tmp_path / device
        call(encode, tmp_path / "audio", weights, folder / "tokens", "--device", device)
        call(decode, folder / "tokens", weights, folder / "audio", "--device", device)
        words = ["--reference", tmp_path / "audio", "--weights", weights, "--device", device]
        words += ["--output", folder / "scores", "--examples", 0, "--metrics"]
        evaluate.main([str(word) for word in words])
        summary = json.loads((folder / "scores/summary.json").read_text())
        metrics = summary["domains"]["all"]["scores"][-1]["metrics"]
        return (
            (folder / "tokens/a.wav.hdac").read_bytes(),
            soundfile.read(folder / "audio/a.wav")[0],
            {name: metrics[name]["mean"] for name in ("mel_distance", "si_sdr")},
        )

    with recording() as record:
        tokens, audio, scores = results("cuda")
    assert "snake" in record.kernels and "sin_" not in record.kernels
    expected_tokens, expected_audio, expected_scores = results("cpu")
    assert tokens == expected_tokens and scores == pytest.approx(expected_scores, rel=1e-3)
    np.testing.assert_allclose(audio, expected_audio, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"early_backward": True, "fast_layers": True, "sample_groups": True}]
)
def test_the_wrapper_trains_as_on_the_cpu(options):
    def trained(device):
        codec = lively_dac(encoder_rates=[8], decoder_rates=[8], n_codebooks=2).train()
        model = Harp(codec.to(device), **options)
        for audio in noise(4, 520).to(device).chunk(2):
            out = model(audio)
            (out["audio"].square().mean() + 1e-3 * out["band/loss"]).backward()
        gradients = {n: p.grad for n, p in model.named_parameters() if p.grad is not None}
        return {
            n: x.cpu() for n, x in (gradients | {"counts": model.stages.averages.counts}).items()
        }

    assert_same_tensors(trained("cuda"), trained("cpu"), 1e-2)


def test_a_causal_model_streams_as_on_the_cpu(tmp_path):
    model = halved(lively_dac(encoder_rates=[8], decoder_rates=[8], n_codebooks=2))
    make_causal(model)
    codes, audio = stock(model, white(160))
    codec = Tokenizer(saved(model, tmp_path / "w.pth"), "cuda")
    stream = codec.streaming_decoder()
    streamed = [stream.push(codes[:, :4]), stream.push(codes[:, 4:]), stream.finish()]
    for found in (codec.decode(codes), np.concatenate(streamed, 1)):
        np.testing.assert_allclose(found[0], audio, atol=1e-4)
    assert np.array_equal(codec.encode(white(160), keep_level=True).codes[0], codes)
