"""The guards on precision: against oneDNN's wrong half-precision gradients, and against TF32."""

import itertools
import subprocess
import sys

import pytest
import torch
from helpers import noise, step_gradients, tiny_state
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from harp_dac.kernels.precision import full_precision, in_precision, tf32
from harp_dac.tools.checking.gradients import gradients


class BackwardConvolutions(TorchDispatchMode):
    """Sorts the dtypes of the backward convolutions by whether the kernel outruns the input."""

    def __init__(self):
        super().__init__()
        self.short, self.long = set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten.convolution_backward.default:
            _, x, weight, _, _, _, dilation, *_ = args
            sides = zip(x.shape[2:], weight.shape[2:], dilation, strict=True)
            is_short = any(size <= (taps - 1) * step for size, taps, step in sides)
            (self.short if is_short else self.long).add(x.dtype)
        return func(*args, **(kwargs or {}))


def test_the_convolution_that_onednn_gets_wrong_has_float32s_gradient():
    torch.manual_seed(0)
    layer, x = nn.Conv2d(32, 32, (3, 9), (1, 2), (1, 4)), torch.randn(8, 32, 80, 1)
    (expected,) = torch.autograd.grad(layer(x).sum(), layer.weight)
    with BackwardConvolutions() as seen:
        y = in_precision("bf16", layer, x)
        (found,) = torch.autograd.grad(y.sum(), layer.weight)
    assert y.dtype == torch.bfloat16 and seen.short == {torch.float32}
    assert torch.equal(found, expected)


@given(st.integers(1, 12), st.sampled_from([1, 3, 7]), st.integers(1, 3), st.booleans())
def test_only_an_input_that_is_shorter_than_the_kernel_leaves_half_precision(
    length, taps, dilation, by_keyword
):
    weight = torch.ones(2, 2, taps, requires_grad=True)
    padding = taps // 2 * dilation

    def network(x):
        if by_keyword:
            return torch.conv1d(input=x, weight=weight, padding=padding, dilation=dilation)
        return torch.conv1d(x, weight, None, 1, padding, dilation)

    with BackwardConvolutions() as seen:
        in_precision("bf16", network, torch.ones(1, 2, length)).sum().backward()
    assert (seen.short, seen.long) in [({torch.float32}, set()), (set(), {torch.bfloat16})]


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "dtype"), [("bf16", torch.bfloat16), ("fp16", torch.half)])
def test_a_step_makes_no_such_call_in_half_precision(precision, dtype):
    with BackwardConvolutions() as seen:
        step_gradients(tiny_state(precision=precision), noise())
    assert seen.short == {torch.float32} and dtype in seen.long


@pytest.mark.slow
def test_nor_does_the_reference_that_check_compares_with():
    config = tiny_state(precision="bf16").config
    with BackwardConvolutions() as seen:
        gradients(config, torch.device("cpu"))
    assert seen.short == {torch.float32} and torch.bfloat16 in seen.long


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_guards_of_several_threads_may_end_in_any_order(order, request):
    matmul = torch.backends.mkldnn.matmul
    request.addfinalizer(lambda: setattr(matmul, "fp32_precision", "none"))
    matmul.fp32_precision = "bf16"
    guards = [tf32(False), full_precision(torch.device("meta")), tf32(False)]
    for guard in guards:
        guard.__enter__()
    for index in order:
        assert matmul.fp32_precision == "ieee"
        guards[index].__exit__(None, None, None)
    assert matmul.fp32_precision == "bf16"


PRECISION_PROGRAM = """
import os, sys, threading, torch
from harp_dac.kernels.precision import full_precision, tf32
b = torch.backends
CUDA, CPU = [b.cudnn.conv, b.cuda.matmul], [b.mkldnn.conv, b.mkldnn.matmul]

def everything():
    found = [switch.fp32_precision for switch in (b, b.cudnn, b.cudnn.rnn, *CUDA, *CPU)]
    for read in (lambda: b.cudnn.allow_tf32, torch.get_float32_matmul_precision):
        try:
            found.append(read())
        except RuntimeError:
            found.append("mixed")
    return found

def is_exact(switches):
    return all(switch.fp32_precision in ("ieee", "none") for switch in switches)

def check():
    before = everything()
    with tf32(False):
        assert is_exact(CUDA + CPU)
    assert everything() == before
    with tf32(True):
        assert b.cudnn.conv.fp32_precision == "tf32"
    assert everything() == before
    for name, switches in ("cuda", CUDA), ("cpu", CPU):
        # Two threads' calls overlap, and the first to begin is the first to end.
        first, second = (full_precision(torch.device(name)) for _ in range(2))
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert is_exact(switches)
        second.__exit__(None, None, None)
        assert everything() == before
    if b.fp32_precision != "none":
        b.fp32_precision = "ieee"
        assert is_exact(CPU + [b.cuda.matmul]), "they no longer follow the caller's setting"

for setting in sys.argv[1:]:
    if not os.fork():  # torch's settings cannot all be undone
        exec(setting)
        check()
        print("ok", flush=True)
        os._exit(0)
    os.wait()
"""


@pytest.mark.slow
def test_both_of_torchs_precision_apis_work_and_are_put_back():
    choices = [
        "pass",
        "b.fp32_precision = 'ieee'",
        "b.fp32_precision = 'tf32'",
        "b.cudnn.conv.fp32_precision = 'ieee'",
        "b.cudnn.allow_tf32 = False",
        "b.cuda.matmul.allow_tf32 = True",
        "torch.set_float32_matmul_precision('high')",
        "torch.set_float32_matmul_precision('medium')",
    ]
    command = [sys.executable, "-c", PRECISION_PROGRAM, *choices]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.split() == ["ok"] * len(choices), done.stderr
