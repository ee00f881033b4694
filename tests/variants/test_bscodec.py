"""BSCodec, the baseline that gives each band a DAC of its own."""

import dac
import pytest
import torch
from by_hand import assert_step_has_the_gradient
from helpers import noise, tiny_state

from harp_dac import StageGroups, register_loss
from harp_dac.config import sections
from harp_dac.config.resolve import load_config
from harp_dac.kernels.spectrograms import LossSignal
from harp_dac.support.errors import UserError
from harp_dac.variants.bscodec import BandSplitCodec


def test_bscodec_has_dacs_size_and_tiers():
    kwargs = load_config(["--args.load", "conf/bscodec44k.yml"]).arguments(sections.DAC)
    with torch.device("meta"):
        models = BandSplitCodec([3, 2, 2, 2], **kwargs), dac.DAC()
    sizes = [sum(p.numel() for p in model.parameters()) for model in models]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.05)
    assert StageGroups.for_model(models[0]) == StageGroups.for_model(models[1])


def test_bscodec_splits_losslessly_and_its_bands_do_not_meet():
    state, time = tiny_state("bscodec44k"), torch.arange(8000) / 44100
    codec = state.generator
    tones = torch.stack([torch.sin(2 * torch.pi * hz * time) for hz in (400, 2000, 7000, 15000)])
    parts = codec.encoder.split(tones.sum(0)[None, None])[:, 0, 0]
    torch.testing.assert_close(parts.sum(0), tones.sum(0), atol=1e-4, rtol=0)
    torch.testing.assert_close(parts[:, 2048:-2048], tones[:, 2048:-2048], atol=5e-3, rtol=0)

    decoded = codec.decoder.parts(state.quantizer(codec.encoder(noise()), 2).z)
    assert [bool(part.any()) for part in decoded] == [True, True, False, False]
    firsts = [encoder.block[0].bias for encoder in codec.encoder.bands]
    assert [bool(g.any()) for g in torch.autograd.grad(decoded[1].square().sum(), firsts)] == [
        False,
        True,
        False,
        False,
    ]


def test_bscodecs_band_loss_holds_each_decoder_to_its_own_band():
    state, x = tiny_state("bscodec44k", {"lambdas": "mel/bands=15", "grad_clip": 1e9}), noise()
    codec, mel_loss = state.generator, state.reconstruction_losses["mel/loss"]
    latents = state.quantizer.eval()(codec.encoder(x)).z.chunk(4, dim=1)
    bands = zip(codec.decoder.bands, latents, codec.encoder.split(x), strict=True)
    by_hand = sum(
        mel_loss(LossSignal(G(z), 44100), LossSignal(band, 44100)) for G, z, band in bands
    )
    assert_step_has_the_gradient(state, 15 * by_hand / 4)


def test_bscodec_refuses_a_users_loss_on_increments(own_code):
    @register_loss("my/energy")
    class Energy:
        def score(self, increment):
            return increment.power.mean((1, 2))

    with pytest.raises(UserError, match="my/energy scores the increments"):
        tiny_state("bscodec44k", {"lambdas.my/energy": 1})
    assert tiny_state("bscodec44k", {"lambdas.my/energy": 0}).quantizer.dropout == 0
