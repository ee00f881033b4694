"""`init: transform`, which starts a DAC as a transform codec."""

import math

import dac
import pytest
import torch
from helpers import flags, noise, run, tiny_config, train_here
from hypothesis import given, settings
from hypothesis import strategies as st

from harp_dac.coding.weights.loading import build_codec
from harp_dac.config.checks import check_model
from harp_dac.init.start import start_as_transform
from harp_dac.init.transform import narrowest
from harp_dac.method.groups import StageGroups
from harp_dac.method.measures import si_sdr
from harp_dac.support.errors import UserError

NARROW = {"init": "transform", "init_clips": 4, "DAC.encoder_dim": 4, "DAC.decoder_dim": 32}


def roomy_dac(down, up, sample_rate=44100, latent_dim=None, **kwargs):
    """The narrowest DAC whose latents have room for every band."""
    hop, (encoder, decoder) = math.prod(down), narrowest(down, up)
    torch.manual_seed(0)
    widths = max(encoder, math.ceil(hop / 2 ** len(down))), max(decoder, hop)
    kwargs = {"n_codebooks": 4, "codebook_size": 32, "codebook_dim": 4} | kwargs
    return dac.DAC(widths[0], down, latent_dim, widths[1], up, sample_rate=sample_rate, **kwargs)


@torch.no_grad()
def assert_gives_back_its_input(model):
    hop = int(model.hop_length)
    audio = noise(1, 8 * hop)
    decoded = model.decoder(model.encoder(audio))
    inner = slice(2 * hop, 6 * hop)
    # The decoder ends in a tanh.
    assert (decoded[..., inner] - audio.tanh()[..., inner]).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("strides", "rate"), [([2, 4, 8, 8], 44100), ([2, 4, 5, 8], 24000), ([2, 4, 5, 8], 16000)]
)
def test_unquantized_it_gives_back_its_input_at_dacs_strides(strides, rate):
    model = roomy_dac(strides, strides[::-1], rate)
    start_as_transform(model, StageGroups.for_model(model), None)
    assert_gives_back_its_input(model)


@settings(max_examples=25)
@given(st.lists(st.integers(2, 7), min_size=1, max_size=3), st.integers(8000, 96000), st.data())
def test_unquantized_it_gives_back_its_input_at_any_strides(strides, rate, data):
    model = roomy_dac(strides, data.draw(st.permutations(strides)), rate)
    start_as_transform(model, StageGroups.for_model(model), None)
    assert_gives_back_its_input(model)


def bass(seed, clips=16):
    """Noise whose energy lies below 1 kHz, with faint treble."""
    white = noise(clips, 8192, seed)
    hz = torch.fft.rfftfreq(8192, 1 / 44100)
    return torch.fft.irfft(torch.fft.rfft(white) * ((hz < 1000) + 0.01))


@pytest.mark.slow
@pytest.mark.parametrize("latent_dim", [64, 128])
def test_each_fitted_stage_improves_new_audio_and_the_treble_is_filled(latent_dim):
    model = roomy_dac([8, 8], [8, 8], latent_dim=latent_dim).eval()
    start_as_transform(model, StageGroups.for_model(model), bass(0))
    assert_gives_back_its_input(model)
    audio = bass(1, 4)
    with torch.no_grad():
        decodes = [model(audio, n_quantizers=n)["audio"] for n in (1, 2, 3, 4)]
    scores = [float(si_sdr(decoded, audio).mean()) for decoded in decodes]
    assert scores == sorted(scores) and scores[0] > 5 and scores[-1] > 15

    def treble(x):
        return torch.fft.rfft(x * torch.hann_window(8192))[..., 2000:].abs().square().mean()

    assert 0.1 < treble(decodes[-1]) / treble(audio) < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jostled", "loudest"), [(("bias", "weight_g"), 1e-4), ("out_proj.weight_g", 1e-7)]
)
def test_silence_stays_quiet_when_training_has_jostled_gains_and_biases(jostled, loudest):
    model = roomy_dac([8, 8], [8, 8], latent_dim=128).eval()
    start_as_transform(model, StageGroups.for_model(model), bass(0))
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if name.endswith(jostled):
                parameter += 1e-3 * torch.randn_like(parameter)  # 100 steps at the paper's rate
        buzz = model(torch.zeros(1, 1, 8192))["audio"][..., 2048:-2048].std()
    assert buzz < loudest


def test_bscodec_carries_each_band_in_its_own_codec():
    kwargs = {"encoder_dim": 16, "encoder_rates": [8, 8], "decoder_dim": 64, "n_codebooks": 4}
    model = build_codec("bscodec", kwargs | {"decoder_rates": [8, 8]}, (1, 1, 1, 1))
    start_as_transform(model, StageGroups.for_model(model), None)
    time = torch.arange(8192) / 44100
    tones = torch.stack(
        [0.05 * torch.sin(2 * math.pi * hz * time) for hz in (300, 2500, 7e3, 16e3)]
    )
    with torch.no_grad():
        parts = model.decoder.parts(model.encoder(tones.sum(0)[None, None]))
    assert si_sdr(parts[:, 0, 0, 2048:-2048], tones[:, 2048:-2048]).min() > 20


def test_a_model_too_narrow_is_refused_by_name():
    # After the first stride of 8, both networks need 8 channels.
    least = {"DAC.encoder_dim": 4, "DAC.decoder_dim": 16}
    check_model(tiny_config(keys=NARROW | least))
    for key, width in least.items():
        with pytest.raises(UserError, match=f"{key} {width - 1} must be at least {width}"):
            check_model(tiny_config(keys=NARROW | {key: width - 1}))


@pytest.mark.slow
def test_two_processes_start_as_one_does_and_save_a_stock_dac(collection, tmp_path):
    keys = NARROW | {"data": collection, "num_iters": 1, "AdamW.lr": 0}
    keys["GroupQuantizer.codebook_update"] = "gradient"
    run("harp_dac.train", *flags(keys=keys, save_path=tmp_path / "one"))
    alone = dac.DAC.load(tmp_path / "one/latest/dac/weights.pth").state_dict()
    run("harp_dac.train", *flags(keys=keys, save_path=tmp_path / "two", nproc=2))
    stock = dac.DAC.load(tmp_path / "two/latest/dac/weights.pth").eval()
    assert [n for n, x in stock.state_dict().items() if not torch.equal(x, alone[n])] == []
    with torch.no_grad():
        assert si_sdr(stock(bass(0, 1))["audio"], bass(0, 1)) > 5


@pytest.mark.slow
def test_a_resume_does_not_fit_again(collection, tmp_path):
    keys = NARROW | {"data": collection, "save_path": tmp_path}
    train_here(keys=keys, num_iters=1)
    train_here(keys=keys, num_iters=2, resume=True)
    assert (tmp_path / "log.txt").read_text().count("Fitting a transform") == 1


def test_silent_data_gives_finite_weights():
    model = roomy_dac([8, 8], [8, 8])
    start_as_transform(model, StageGroups.for_model(model), torch.zeros(2, 1, 4096))
    assert all(tensor.isfinite().all() for tensor in model.state_dict().values())
