"""Each ablation and recipe changes the gradient as its config says."""

import dac
import numpy as np
import pytest
import torch
from helpers import assert_same_tensors, noise, step_gradients, tiny_state

from harp_dac import HarpLoss, StageGroups, register_loss
from harp_dac.config import sections
from harp_dac.config.resolve import load_config
from harp_dac.kernels.spectrograms import LossSignal
from harp_dac.method.draws import RandomChoices
from harp_dac.support.errors import UserError
from harp_dac.variants.bscodec import BandSplitCodec
from harp_dac.variants.shelf import shelved


def band_gradient(recipe, compared):
    """A recipe's band loss against the same loss of `compared(G, latents, k)`, by hand."""
    state, x = tiny_state(recipe), noise(2).double()
    model, harp = state.generator.double(), state.harp.double()
    quantized = state.quantizer.eval()(model.encoder(x))
    out = harp(model.decoder, quantized, x)
    by_hand = 5 * sum(
        harp.band_error(
            harp.mel(compared(model.decoder, quantized.latents, k)), harp.mel(x), k
        ).mean()
        for k in range(4)
    )
    main = model.decoder(quantized.z)
    wrt = [quantized.latents, *model.decoder.parameters()]
    found, expected = (
        dict(enumerate(torch.autograd.grad(loss + audio.square().mean(), wrt, retain_graph=True)))
        for loss, audio in ((out.loss, out.audio), (by_hand, main))
    )
    return found, expected


def increment(G, z, k):
    return G(z[:k].sum(0).detach() + z[k]) - (G(z[:k].sum(0)).detach() if k else 0)


@pytest.mark.parametrize(
    ("recipe", "compared"),
    [
        ("ablations/no-cumulative", lambda G, z, k: G(z[k])),
        (
            "ablations/no-stop-gradient",
            lambda G, z, k: G(z[: k + 1].sum(0)) - (G(z[:k].sum(0)) if k else 0),
        ),
        ("harp44k-released", lambda G, z, k: G(z[: k + 1].sum(0))),
    ],
)
def test_what_a_group_is_judged_on(recipe, compared):
    assert_same_tensors(*band_gradient(recipe, compared), 1e-7)
    with pytest.raises(AssertionError):
        assert_same_tensors(*band_gradient(recipe, increment), 1e-3)


def test_rectangular_bands_send_no_gradient_outside_their_band():
    harp = tiny_state("ablations/rectangular-bands").harp
    hz = harp.mel.bin_to_hz(np.arange(80))
    for group, (low, high) in enumerate([(0, 1000), (1000, 4000), (4000, 10000), (10000, 22050)]):
        power = torch.full((1, 80, 3), 2.0, requires_grad=True)
        harp.band_error(power, torch.ones(1, 80, 3), group).backward()
        assert np.array_equal(power.grad[0, :, 0] != 0, (low <= hz) & (hz < high))


def gradients(recipe, keys=None):
    return step_gradients(tiny_state(recipe, {"grad_clip": 1e9} | (keys or {})), noise())[1]


def test_fixed_bands_get_no_gradient_and_change_no_other():
    fixed, learned = gradients("ablations/fixed-bands"), gradients("harp44k")
    assert learned.pop("bands.centres").any() and learned.pop("bands.widths").any()
    assert fixed.keys() == learned.keys()
    assert_same_tensors(fixed, learned, 1e-5)


def test_the_band_weight_scales_the_band_gradient_and_dropout_alone_has_none():
    none, five, many = map(
        gradients, ["ablations/dropout-only", "harp44k", "ablations/band-weight-400"]
    )
    assert not none["bands.centres"].any()
    torch.testing.assert_close(many["bands.centres"], 80 * five["bands.centres"])
    assert_same_tensors(
        five, {name: none[name] + (many[name] - none[name]) / 80 for name in none}, 1e-3
    )
    assert tiny_state("ablations/dropout-only").quantizer.dropout_unit == "group"


def test_gradient_codebooks_get_the_codebook_losss_gradient():
    name = "quantizer.quantizers.0.codebook.weight"
    once = gradients("ablations/gradient-codebooks")
    twice = gradients("ablations/gradient-codebooks", {"lambdas.vq/codebook_loss": 2})
    assert once[name].any() and name not in gradients("harp44k")
    torch.testing.assert_close(twice[name], 2 * once[name])


def test_the_released_recipe_has_its_authors_bands_quantizer_and_schedule():
    state = tiny_state("harp44k-released")
    weights = state.harp.bands()[0].detach()
    assert float(weights.min() / weights.max()) == pytest.approx(0.574, abs=1e-3)
    assert float((weights[17] - weights[79]) / (weights[10] - weights[79])) == pytest.approx(
        np.exp(-0.5 * (7 / 7.6679) ** 2), 1e-3
    )

    z = torch.randn(2, 8, 10)
    out = state.quantizer(z, 4)
    assert out.commitment_loss.item() == pytest.approx(
        state.generator.quantizer.eval()(z)[3].item() / 9
    )
    (reach,) = torch.autograd.grad(
        out.latents[1].sum(), state.quantizer.stages[0].in_proj.weight_v, allow_unused=True
    )
    assert not reach.any()
    state.generator.train()
    mixes = [
        set(state.quantizer(z, draws=RandomChoices(0, step, 0, 2, 2)).n_groups)
        for step in range(20)
    ]
    assert {len(mix) for mix in mixes} == {1} and len(set.union(*mixes)) > 1
    assert ["adv/disc_loss" in step_gradients(state, noise())[0] for _ in range(3)] == [
        True,
        False,
        True,
    ]


@pytest.mark.parametrize(("n_groups", "edge"), [(1, 1000), (2, 4000), (3, 10000)])
def test_the_shelf_keeps_a_tiers_bands_and_lowers_the_rest_by_its_depth(n_groups, edge):
    time = torch.arange(8820) / 44100
    low, high = (torch.sin(2 * torch.pi * hz * time) for hz in (edge / 3, edge * 2.15))
    audio = (low + high).expand(2, 1, -1)
    result = shelved(audio, np.array([n_groups, 4]), StageGroups(), 20)
    torch.testing.assert_close(
        result[0, 0, 1000:-1000], (low + 0.1 * high)[1000:-1000], atol=0.005, rtol=0
    )
    assert torch.equal(result[1], audio[1])


def test_the_shelf_is_the_target_of_every_loss_and_of_the_discriminator():
    keys = {"GroupQuantizer.dropout": 1, "lambdas.waveform/loss": 1}
    state, x, heard = tiny_state("ablations/shelf-only", keys), noise(), []
    mix = RandomChoices(0, 0, 0, 4, 4).active_groups(4, 1.0)
    target = shelved(x, mix, state.groups, state.config.run.shelf_db)
    with torch.no_grad():
        fake = state.generator.decoder(
            state.quantizer(state.generator.encoder(x), mix, update=False).z
        )
    state.discriminator.discriminators[0].register_forward_pre_hook(
        lambda _, given: heard.append(given[0])
    )
    logs, _ = step_gradients(state, x)
    assert mix.min() < 4
    assert logs["waveform/loss"].item() == pytest.approx(
        (fake - target).abs().mean().item(), rel=1e-5
    )
    both, _, again = heard  # its own step takes the decode and the target in one pass
    for real in (both[4:], again):
        torch.testing.assert_close(real, state.discriminator.preprocess(target))


def test_leakage_sees_only_what_lies_below_the_band():
    harp, time = HarpLoss(), torch.arange(44100).double() / 44100
    bass, treble = (
        harp.mel(torch.sin(2 * torch.pi * hz * time)[None, None] * torch.hann_window(44100))
        for hz in (200, 15000)
    )
    bins = 81 * np.log1p(np.array([200, 10000]) / 700) / np.log1p(22050 / 700) - 1
    assert harp.leakage(bass, bass, 3).item() == pytest.approx(
        ((np.ceil(bins[1]) - bins[0]) / 80) ** 2, abs=0.004
    )
    assert harp.leakage(treble, treble, 3).item() == pytest.approx(0, abs=1e-6)
    assert harp.leakage(bass, bass, 0).item() == 0

    alone, both = harp.leakage(bass, bass, 3).item(), bass + treble
    assert harp.leakage(both, both, 3).item() == pytest.approx(alone / 2, rel=0.01)
    # Treble that the input does not have hides nothing.
    assert harp.leakage(both, bass, 3).item() == pytest.approx(alone, rel=1e-3)


def assert_step_has_the_gradient(state, by_hand):
    expected = dict(
        zip(
            (name for name, p in state.generator.named_parameters() if p.requires_grad),
            torch.autograd.grad(
                by_hand, [p for p in state.generator.parameters() if p.requires_grad]
            ),
            strict=True,
        )
    )
    assert_same_tensors(step_gradients(state, noise())[1], expected, 5e-3)


def test_the_ordered_recipe_adds_the_gradient_of_its_leakage_and_stops_none():
    keys = {"lambdas": "band/leakage=14", "GroupQuantizer.dropout": 0, "grad_clip": 1e9}
    state, x = tiny_state("harp44k-ordered", keys), noise()
    model, harp = state.generator, state.harp
    quantized = state.quantizer.eval()(model.encoder(x))
    z = quantized.latents
    tiers = [0, *(model.decoder(z[: k + 1].sum(0)) for k in range(4))]
    by_hand = 14 * sum(
        harp.leakage(harp.mel(tiers[k + 1] - tiers[k]), harp.mel(x), k).mean() for k in range(4)
    )
    found, expected = (
        torch.autograd.grad(loss, z, retain_graph=True)[0]
        for loss in (harp(model.decoder, quantized, x).loss, by_hand)
    )
    assert_same_tensors(dict(enumerate(found)), dict(enumerate(expected)), 1e-3)
    assert found[0].any()  # group 0 has nothing below it: this comes from the groups above
    assert_step_has_the_gradient(state, by_hand)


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
