"""Training's faster convolutions and spectrograms, against torch's and audiotools'."""

import pytest
import torch
from audiotools import AudioSignal
from dac.nn.layers import WNConv1d
from helpers import HERE, noise
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.weight_norm import WeightNorm

from harp_dac.kernels.autograd import is_gradient_wanted
from harp_dac.kernels.spectrograms import LossSignal
from harp_dac.kernels.stock import Geometry
from harp_dac.kernels.training import convolutions as _convolutions
from harp_dac.kernels.training.convolutions import convolve
from harp_dac.kernels.training.fastpath import faster_layers, weights_computed_once

PRIVATE = "torch has changed something private that harp_dac.kernels rests on"


@st.composite
def convolutions(draw):
    kind = draw(st.sampled_from([nn.Conv1d, nn.ConvTranspose1d, nn.Conv2d, nn.ConvTranspose2d]))
    axes, groups = 1 + kind.__name__.endswith("2d"), draw(st.sampled_from([1, 1, 2]))

    def each_axis(least, most):
        return tuple(
            draw(st.integers(least, most if draw(st.booleans()) else least)) for _ in range(axes)
        )

    options = {"stride": each_axis(1, 4), "padding": each_axis(0, 5), "dilation": each_axis(1, 3)}
    oddity = draw(st.sampled_from(["", "", "", "bias", "padding", "mode"]))
    if oddity and "Transpose" in kind.__name__:
        options["output_padding"] = tuple(stride - 1 for stride in options["stride"])
    elif oddity == "padding":
        options |= {"padding": draw(st.sampled_from(["same", "valid"])), "stride": 1}
    elif oddity == "mode":
        options["padding_mode"] = draw(st.sampled_from(["reflect", "replicate", "circular"]))
    torch.manual_seed(0)
    channels = [groups * draw(st.integers(1, 3)) for _ in range(2)]
    layer = kind(*channels, each_axis(1, 5), groups=groups, bias=oddity != "bias", **options)
    if draw(st.booleans()):
        layer = nn.utils.weight_norm(layer.double())
    batch = draw(st.sampled_from([(), (1,), (3,)]))
    return layer.double(), torch.randn(*batch, channels[0], *each_axis(9, 20)).double()


@pytest.mark.slow
@settings(max_examples=300)
@given(convolutions(), st.booleans())
def test_any_convolution_is_matched_or_left_alone(case, as_on_a_gpu):
    layer, x = case[0].to(HERE.device), case[1].to(HERE.device)

    def outcome():
        layer.zero_grad()
        leaf = x.clone().requires_grad_()
        y = layer(leaf)
        y.sin().sum().backward()
        return y, leaf.grad

    try:
        expected = *outcome(), [p.grad for p in layer.parameters()]
    except RuntimeError:  # the input is too short for it
        assume(False)
    with pytest.MonkeyPatch.context() as patch:
        if as_on_a_gpu:
            patch.setattr(_convolutions, "_suits_taps", lambda *_: False)
        with weights_computed_once(layer), faster_layers(layer):
            found = outcome()
    torch.testing.assert_close((*found, [p.grad for p in layer.parameters()]), expected)


def test_an_output_size_is_left_to_the_stock_layer():
    layer, x = nn.ConvTranspose1d(2, 2, 3, stride=3), torch.ones(1, 2, 5)
    expected = layer(x, output_size=[17])
    with faster_layers(layer):
        assert torch.equal(layer(x, output_size=[17]), expected)


def test_torchs_private_parts_are_as_we_take_them():
    layer, x = WNConv1d(2, 2, 3), torch.ones(1, 2, 8, requires_grad=True)
    assert [type(hook) for hook in layer._forward_pre_hooks.values()] == [WeightNorm], PRIVATE
    assert torch.equal(layer(x), layer._conv_forward(x, layer.weight, layer.bias)), PRIVATE
    wanted = []

    class Probe(torch.autograd.Function):
        @staticmethod
        def forward(ctx, a, b):
            return a * b

        @staticmethod
        def backward(ctx, gradient):
            wanted.append([is_gradient_wanted(ctx, 0), is_gradient_wanted(ctx, 1)])
            return gradient, gradient

    a, b = x * 2, x * 3
    torch.autograd.grad(Probe.apply(a, b).sum(), a)
    Probe.apply(a, b).sum().backward()
    assert wanted == [[True, False], [True, True]], PRIVATE

    adamw = torch.optim.AdamW([x], fused=True)
    adamw.found_inf = torch.ones(())
    adamw.step()
    assert (x == 1).all(), PRIVATE


@given(
    st.integers(1, 20),
    st.integers(1, 8),
    st.integers(1, 4),
    st.integers(0, 9),
    st.integers(1, 3),
    st.booleans(),
)
def test_convolving_by_taps_equals_torchs(length, taps, stride, padding, dilation, transposed):
    geometry = Geometry(stride, padding, dilation, transposed)
    assume(geometry.output_length(length, taps) > 0)
    x, weight, bias = inputs = [
        torch.randn(shape).double().requires_grad_() for shape in [(length, 2, 3), (taps, 3, 4), 4]
    ]
    function, order = (
        (torch.conv_transpose1d, (1, 2, 0)) if transposed else (torch.conv1d, (2, 1, 0))
    )
    theirs = function(
        x.permute(1, 2, 0), weight.permute(order), bias, stride, padding, dilation=dilation
    )
    outputs = convolve(x, weight, bias, geometry), theirs.permute(2, 0, 1)
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(y.sin().sum(), inputs) for y in outputs))


@settings(max_examples=20)
@given(
    st.sampled_from([32, 64, 200, 256]), st.integers(300, 900), st.sampled_from([None, "sqrt_hann"])
)
def test_the_mel_spectrogram_and_its_gradient_are_audiotools(window, length, window_type):
    audio = noise(2, length)
    audio[1] = 0  # where a magnitude has no derivative
    results = []
    for kind in (LossSignal, AudioSignal):
        leaf = audio.clone().requires_grad_()
        mel = kind(leaf, 44100).mel_spectrogram(
            5, window_length=window, hop_length=window // 4, window_type=window_type
        )
        weights = torch.randn(mel.shape, generator=torch.Generator().manual_seed(0))
        results.append((mel, torch.autograd.grad((mel * weights).sum(), leaf)))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-7)
