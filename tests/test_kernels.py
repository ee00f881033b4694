"""The fast layers and the fused Snake, against the stock layers."""

import os
import shutil
import subprocess
import sys

import pytest
import torch
from dac.nn.layers import WNConv1d, snake
from helpers import HERE, assert_same_tensors, noise, state_here, step_gradients
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import nn
from torch._dynamo.utils import counters
from torch.nn.utils.weight_norm import WeightNorm

from harp_dac.kernels import compiling, fastpath
from harp_dac.kernels.fastpath import faster_layers, weights_computed_once
from harp_dac.kernels.taps import _is_wanted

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
            patch.setattr(fastpath, "_suits_taps", lambda *_: False)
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
            wanted.append([_is_wanted(ctx, 0), _is_wanted(ctx, 1)])
            return gradient, gradient

    a, b = x * 2, x * 3
    torch.autograd.grad(Probe.apply(a, b).sum(), a)
    Probe.apply(a, b).sum().backward()
    assert wanted == [[True, False], [True, True]], PRIVATE

    adamw = torch.optim.AdamW([x], fused=True)
    adamw.found_inf = torch.ones(())
    adamw.step()
    assert (x == 1).all(), PRIVATE


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
def test_the_fused_snake_changes_no_gradient_and_200_steps_compile_it_once():
    before = counters["stats"]["unique_graphs"]
    fused, plain = (step_gradients(state_here(compile=on), noise())[1] for on in (True, False))
    assert_same_tensors(fused, plain, 5e-3)
    assert counters["stats"]["unique_graphs"] == before + 2  # forward and backward

    keys = {"lambdas": {"band/loss": 1}, "DAC.n_codebooks": 4, "compile": True}
    keys |= {
        "DAC.encoder_rates": [8],
        "DAC.decoder_rates": [8],
        "HarpLoss.n_fft": 256,
        "HarpLoss.n_mels": 8,
    }
    state, sizes = state_here(keys=keys), set()
    state.generator.decoder.register_forward_pre_hook(lambda _, z: sizes.add(len(z[0])))
    for _ in range(200):
        step_gradients(state, noise(length=256))
    assert sizes == {1, 2, 3, 4} and compiling.compiler_failure() is None
    assert counters["stats"]["unique_graphs"] == before + 2


def test_without_a_compiler_snake_says_so_once_and_runs_eagerly(tmp_path):
    program = (
        "import sys, torch\n"
        "from harp_dac.kernels.snake import lean_snake\n"
        "x = torch.arange(768.0).view(2, 3, 128).requires_grad_()\n"
        "ys = [lean_snake(x, torch.ones(1, 3, 1), compile=True) for _ in range(2)]\n"
        "sum(ys).sum().backward()\n"
        "torch.save([ys[0], x.grad], sys.argv[1])"
    )
    broken = {"CXX": str(tmp_path / "none"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "found.pth"],
        env=os.environ | broken,
        capture_output=True,
        text=True,
    )
    assert done.stderr.count("Snake runs eagerly") == 1 and "Traceback" not in done.stderr
    x = torch.arange(768.0).view(2, 3, 128).requires_grad_()
    y = snake(x, torch.ones(1, 3, 1))
    expected = [y, *torch.autograd.grad(2 * y.sum(), x)]
    torch.testing.assert_close(torch.load(tmp_path / "found.pth", weights_only=True), expected)
