"""Our Snake against DAC's, and its Triton kernels, which gpu/kernel_checks.py runs."""

import pytest
import torch
from dac.nn.layers import snake
from helpers import assert_same_tensors, noise, step_gradients, tiny_state
from hypothesis import given
from hypothesis import strategies as st

from harp_dac.kernels.snake import choice, fused
from harp_dac.kernels.snake.choice import apply_snake


@given(st.integers(1, 3), st.integers(1, 9), st.integers(1, 70))
def test_our_snake_equals_dacs(batch, channels, length):
    torch.manual_seed(length)
    x = torch.randn(batch, channels, length, dtype=torch.float64, requires_grad=True)
    alpha = torch.randn(1, channels, 1, dtype=torch.float64, requires_grad=True)
    upstream = torch.randn_like(x)
    outputs = apply_snake(x, alpha), snake(x, alpha)
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(y, (x, alpha), upstream) for y in outputs))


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
