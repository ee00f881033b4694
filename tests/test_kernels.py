"""The fast layers against the stock ones. gpu/kernel_checks.py runs the fused Snake."""

import pytest
import torch
from dac.nn.layers import WNConv1d
from helpers import HERE, assert_same_tensors, noise, step_gradients, tiny_state
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils.weight_norm import WeightNorm

from harp_dac.kernels.autograd import is_gradient_wanted
from harp_dac.kernels.snake import choice, fused
from harp_dac.kernels.training import convolutions as _convolutions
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


def test_asked_to_fuse_on_a_cpu_snake_says_once_that_it_cannot(monkeypatch, capsys):
    monkeypatch.setattr(choice, "_failures", {})
    states = [tiny_state(compile=compile) for compile in (True, True, False)]
    first, _, eager = (step_gradients(state, noise())[1] for state in states)
    assert_same_tensors(first, eager, 0)
    assert capsys.readouterr().err.count("runs eagerly: the kernel needs a GPU") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("capability", "dtype", "absent"),
    [
        (80, "fp32", ()),
        (90, "bf16", ()),
        (80, "fp16", ("bias", "residual", "total", "of_total", "sums")),
    ],
)
@pytest.mark.parametrize("name", ["forward", "backward"])
def test_the_snake_kernels_compile_for_gpus(name, capability, dtype, absent, tmp_path, monkeypatch):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    from harp_dac.kernels.snake import triton_kernels

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kernel = getattr(triton_kernels, name)
    constants = dict(zip(["TILE_ROWS", "TILE_CHANNELS"], fused.tile_shape(96), strict=True))
    constants |= dict.fromkeys(n for n in kernel.arg_names if n.startswith(absent))
    types = dict.fromkeys(kernel.arg_names, f"*{dtype}") | {"rows": "i32", "channels": "i32"}
    types |= {n: "*fp32" for n in types if n.startswith(("alpha", "bias", "sums"))}
    types |= dict.fromkeys(constants, "constexpr")
    # At a launch, Triton finds this for itself: DAC's widths and torch's memory are aligned.
    aligned = {
        (index,): [["tt.divisibility", 16]]
        for index, argument in enumerate(kernel.arg_names)
        if argument != "rows" and argument not in constants
    }
    source = triton.compiler.ASTSource(kernel, types, constants, aligned)
    target = GPUTarget("cuda", capability, 32)
    compiled = triton.compile(source, target, {"num_warps": fused.WARPS})

    assert compiled.asm["cubin"]
    assembly = compiled.asm["ptx"]
    # The signals move 16 bytes at a time, and the sine is not the hardware's rough one.
    assert "ld.global.v4.b32" in assembly and "st.global.v4.b32" in assembly
    assert "ld.global.b16" not in assembly and "st.global.b16" not in assembly
    assert "sin.approx" not in assembly and "atom." not in assembly
