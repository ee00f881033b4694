"""The two losses that are not in the paper: leakage and SI-SDR."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from by_hand import assert_step_has_the_gradient
from helpers import assert_same_tensors, noise, tiny_state

from harp_dac import HarpLoss
from harp_dac.variants.si_sdr import SiSdrLoss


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


def test_the_si_sdr_loss_is_minus_the_ratio_and_silence_does_no_harm():
    real = noise(1, 100000)
    loss = SiSdrLoss()(SimpleNamespace(real=real, fake=3 * (real + 0.5 * noise(1, 100000, 1))))
    assert float(loss) == pytest.approx(-20 * math.log10(2), abs=0.1)
    for real, fake in [(noise(), 0 * noise()), (0 * noise(), noise()), (0 * noise(), 0 * noise())]:
        SiSdrLoss()(SimpleNamespace(real=real, fake=fake.requires_grad_())).backward()
        assert fake.grad.abs().max() < 1


def test_without_scale_invariance_the_loss_is_minus_the_snr():
    loss, real = SiSdrLoss(scale_invariant=False), noise()
    assert float(loss(SimpleNamespace(real=real, fake=1.1 * real))) == pytest.approx(-20, abs=0.5)
    assert float(loss(SimpleNamespace(real=real, fake=0.5 * real))) == pytest.approx(
        -6.02, abs=0.02
    )
    for real, fake in [(0 * noise(), noise()), (0 * noise(), 0 * noise())]:
        loss(SimpleNamespace(real=real, fake=fake.requires_grad_())).backward()
        assert fake.grad.abs().max() < 1
