"""Each ablation, and the released recipe, changes the gradient as its config says."""

import numpy as np
import pytest
import torch
from by_hand import increment
from helpers import assert_same_tensors, noise, step_gradients, tiny_state

from harp_dac.method.draws import RandomChoices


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
