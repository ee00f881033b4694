"""`init: filterbank` and `inner_only`: training a DAC's inner layers alone."""

import math

import dac
import pytest
import torch
from helpers import (
    CPU,
    assert_identical_checkpoints,
    assert_same_tensors,
    flags,
    noise,
    run,
    step_gradients,
    tiny_config,
    tiny_dac,
    tiny_state,
    train_here,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from harp_dac.__main__ import main as harp_dac
from harp_dac.coding.weights.loading import build_codec
from harp_dac.config.checks import check_model
from harp_dac.init.start import start_as_filterbank
from harp_dac.init.transform import narrowest
from harp_dac.method.groups import StageGroups
from harp_dac.method.measures import si_sdr
from harp_dac.support.errors import UserError
from harp_dac.tools.benchmark.meters import count_work
from harp_dac.training.step.inner import FixedFilterbanks
from harp_dac.training.step.update import train_step

STRIDES = {"DAC.encoder_rates": [2, 4, 8], "DAC.decoder_rates": [8, 4, 2]}
INNER = STRIDES | {"DAC.encoder_dim": 4, "DAC.decoder_dim": 32, "init": "filterbank"}
INNER |= {"init_clips": 4, "inner_only": True}
# Named from DAC's source, for three strides.
OUTER = (
    *(f"encoder.{{}}block.{index}." for index in (0, 1, 2)),
    *(f"decoder.{{}}model.{index}." for index in (2, 3, 4, 5)),
)


def is_outer(name):
    bands = ["", *(f"bands.{band}." for band in range(4))]
    return name.startswith(tuple(prefix.format(band) for prefix in OUTER for band in bands))


def filterbank_dac(strides, audio=None, **kwargs):
    encoder, decoder = narrowest(strides, strides[::-1])
    torch.manual_seed(0)
    kwargs = {"n_codebooks": 4, "codebook_size": 64} | kwargs
    model = dac.DAC(2 * encoder, strides, None, 2 * decoder, strides[::-1], **kwargs).eval()
    start_as_filterbank(model, StageGroups.for_model(model), audio)
    return model


def start_outer_layers(model, groups):
    """Make the outer layers a filterbank, and leave DAC's random weights in the others.

    The start's own inner layers have level detectors, whose gains would magnify rounding.
    """
    inner = {name: x.clone() for name, x in model.state_dict().items() if not is_outer(name)}
    start_as_filterbank(model, groups, None)
    model.load_state_dict(inner, strict=False)


def band_of_noise(low, high, rms, length=16384, seed=0):
    hz = torch.fft.rfftfreq(length, 1 / 44100)
    audio = torch.fft.irfft(torch.fft.rfft(noise(1, length, seed)) * ((low <= hz) & (hz < high)))
    return audio * rms / audio.std()


def level_db(audio, low, high):
    length = audio.shape[-1]
    hz = torch.fft.rfftfreq(length, 1 / 44100)
    power = torch.fft.rfft(audio * torch.hann_window(length)).abs().square()
    return 10 * math.log10(power[..., (low <= hz) & (hz < high)].sum())


@settings(max_examples=15)
@given(st.lists(st.integers(2, 6), min_size=2, max_size=3), st.integers(1, 9))
def test_skipping_the_outer_layers_changes_no_sample_at_any_strides(strides, frames):
    model = filterbank_dac(strides, codebook_dim=1)  # which leaves no room for level detectors
    audio = noise(2, (frames + 1) * math.prod(strides))
    with torch.no_grad():
        z, decoded = model.encoder(audio), model.decoder(model.encoder(audio))
        with FixedFilterbanks(model).in_place():
            found = model.encoder(audio), model.decoder(z)
    assert_same_tensors(dict(enumerate(found)), {0: z, 1: decoded}, 1e-3)


@pytest.mark.parametrize(
    "recipe", ["dac44k", "harp44k", "harp44k-ordered", "ablations/shelf-only", "bscodec44k"]
)
def test_the_gradients_are_those_of_the_stock_layers(recipe):
    # The mel loss's logarithm would magnify rounding in the empty bands of so small a model.
    keys = INNER | {"grad_clip": 1e9, "lambdas.mel/loss": 0, "lambdas.waveform/loss": 10}
    keys |= {"lambdas.mel/bands": 0}
    inner, stock = (tiny_state(recipe, keys, inner_only=only) for only in (True, False))
    start_outer_layers(inner.generator, inner.groups)
    stock.generator.load_state_dict(inner.generator.state_dict())

    found, expected = (step_gradients(state, noise())[1] for state in (inner, stock))
    expected = {name: gradient for name, gradient in expected.items() if not is_outer(name)}
    assert found.keys() == expected.keys()
    assert_same_tensors(found, expected, 5e-3)


def test_the_outer_layers_cost_next_to_nothing():
    def flops(inner_only):
        keys = INNER | {"DAC.decoder_dim": 64, "lambdas": "waveform/loss=1"}
        state = tiny_state("dac44k", keys, inner_only=inner_only)
        start_as_filterbank(state.generator, state.groups, None)
        train_step(state, CPU, noise())
        return count_work(lambda: train_step(state, CPU, noise()))[0]

    assert flops(True) < 0.6 * flops(False)


def test_unquantized_it_gives_back_the_bass():
    model, bass = filterbank_dac([2, 4, 8, 8]), band_of_noise(0, 1000, 0.1)
    with torch.no_grad():
        decoded = model.decoder(model.encoder(bass))
    # The random channels add a faint noise.
    assert si_sdr(decoded[..., 2048:-2048], bass[..., 2048:-2048]) > 15


def bass_and_treble(rms, *length, seed=99):
    bands = [(0, 500), (4000, 16000)]
    return sum(band_of_noise(*band, rms, *length, seed=seed) for band in bands)


def treble_lost_db(audio, decoded):
    return level_db(audio, 4000, 16000) - level_db(decoded, 4000, 16000)


@pytest.mark.parametrize("rms", [1e-3, 1e-2, 1e-1])
def test_unquantized_it_gives_back_the_trebles_level(rms):
    model, audio = filterbank_dac([2, 4, 8, 8]), bass_and_treble(rms)
    with torch.no_grad():
        decoded = model.decoder(model.encoder(audio))
    # The start fills in half of the amplitude, which is 6 dB less.
    assert treble_lost_db(audio, decoded) == pytest.approx(6, abs=4)


def test_in_quiet_frames_the_trebles_level_passes_the_first_tier():
    """Loud frames spend the same stages on the waveform."""
    levels = torch.logspace(-3.2, -0.8, 24).tolist()
    clips = [bass_and_treble(rms, 8192, seed=seed) for seed, rms in enumerate(levels)]
    model = filterbank_dac([2, 4, 8, 8], torch.cat(clips), codebook_size=256)
    for rms in (1e-3, 3e-3, 1e-2, 3e-2):
        audio = bass_and_treble(rms)
        with torch.no_grad():
            decoded = model(audio, n_quantizers=3)["audio"]
        assert treble_lost_db(audio, decoded) == pytest.approx(6, abs=4), rms


def test_a_whistle_above_the_coded_bins_keeps_a_trace_of_its_waveform():
    bass = [band_of_noise(0, 2500, 0.1, 8192, seed) for seed in range(18)]
    treble = [band_of_noise(3000, 5000, 0.03, 8192, seed) for seed in range(6)]
    model = filterbank_dac([2, 4, 8, 8], torch.cat(bass + treble), codebook_size=256)
    whistle = band_of_noise(3000, 5000, 0.03, 65536, seed=99)
    with torch.no_grad():
        decoded = model(whistle, n_quantizers=3)["audio"]
    # Unrelated noise in this band would have about -40 dB.
    assert si_sdr(decoded, whistle) > -27


def test_bscodec_codes_each_band_in_its_own_codec():
    kwargs = {"encoder_dim": 8, "decoder_dim": 128, "n_codebooks": 9, "codebook_size": 32}
    model = build_codec("bscodec", kwargs, (3, 2, 2, 2))
    groups, audio = StageGroups.for_model(model), 0.25 * noise(5, 8192)
    start_as_filterbank(model, groups, audio[1:])
    with torch.no_grad():
        parts = model.decoder.parts(model.encoder(audio[:1]))
    for part, low, high in zip(parts, groups.band_edges, groups.band_edges[1:], strict=False):
        assert level_db(part, low, high) > level_db(part, 0, 22050) - 1.5
        assert level_db(part, low, high) == pytest.approx(level_db(audio[:1], low, high), abs=7)


def test_silent_data_gives_finite_weights():
    model = filterbank_dac([4, 4, 8], torch.zeros(2, 1, 4096), codebook_dim=4)
    assert all(tensor.isfinite().all() for tensor in model.state_dict().values())


@pytest.mark.slow
def test_a_run_resumes_exactly_and_can_go_on_with_every_layer(collection, tmp_path):
    keys = INNER | {"data": collection, "lambdas.adv/gen_loss": 0, "lambdas.adv/feat_loss": 0}
    keys |= {"save_iters": [2], "lr_cooldown": 0.75}
    train_here(keys=keys, save_path=tmp_path / "whole")
    train_here(keys=keys, save_path=tmp_path / "parts")
    train_here(keys=keys, save_path=tmp_path / "parts", resume=True, tag="2")
    assert_identical_checkpoints(tmp_path / "whole/latest", tmp_path / "parts/latest")

    free = STRIDES | {"DAC.encoder_dim": 4, "DAC.decoder_dim": 32, "data": collection}
    train_here(keys=free, init_from=tmp_path / "whole", save_path=tmp_path / "free", disc_warmup=1)
    early, inner, tuned = (
        dac.DAC.load(tmp_path / name / "dac/weights.pth", strict=True).state_dict()
        for name in ("whole/2", "whole/latest", "free/latest")
    )
    assert {is_outer(n) for n in inner if not torch.equal(inner[n], early[n])} == {False}
    assert {is_outer(n) for n in inner if not torch.equal(inner[n], tuned[n])} == {False, True}

    with pytest.raises(UserError, match="outer layers are not a fixed filterbank"):
        train_here(
            keys=free, init_from=tmp_path / "free", save_path=tmp_path / "x", inner_only=True
        )


@pytest.mark.slow
def test_two_processes_train_in_half_precision(collection, tmp_path):
    keys = INNER | {"data": collection, "save_path": tmp_path, "nproc": 2, "precision": "bf16"}
    output = run("harp_dac.train", *flags(keys=keys, num_iters=2)).stdout
    assert "Finished at step 2" in output and "skipped" not in output


@pytest.mark.slow
def test_check_times_the_inner_layers(collection, tmp_path, capsys):
    harp_dac(["check", *flags(keys=INNER, data=collection, save_path=tmp_path)])
    assert "ok     step" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"init": "dac"}, "inner_only needs outer layers that are a filterbank"),
        ({"init": "transform"}, "inner_only needs outer layers that are a filterbank"),
        ({"DAC.decoder_rates": [4, 8, 2]}, "the same in reverse"),
        ({"DAC.encoder_rates": [64], "DAC.decoder_rates": [64]}, "at least two"),
        ({"DAC.encoder_dim": 2}, "DAC.encoder_dim 2 must be at least 3"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, message):
    with pytest.raises(UserError, match=message):
        check_model(tiny_config(keys=INNER | keys))


def test_weights_that_are_no_filterbank_are_refused():
    with pytest.raises(UserError, match="the encoder's outer layers are not a fixed filterbank"):
        FixedFilterbanks(tiny_dac())
