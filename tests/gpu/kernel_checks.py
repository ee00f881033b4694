"""The fused Snake against DAC's layers. test_gpu.py runs these with TRITON_INTERPRET=1."""

import pytest
import torch
from codecs_for_tests import lively_dac
from dac.nn.layers import snake as stock_snake
from helpers import HERE, assert_same_tensors, noise
from hypothesis import example, given, settings
from hypothesis import strategies as st

from harp_dac.kernels.snake import choice, fused
from harp_dac.kernels.snake.fused import fused_snake
from harp_dac.kernels.training.fastpath import faster_layers

# Triton's interpreter truncates to bf16 where a GPU rounds, so one whole unit is allowed.
ROUNDING = {torch.float32: 1e-5, torch.float16: 2**-10, torch.bfloat16: 2**-7}
LAYOUTS = {
    "time innermost": lambda x: x.contiguous(),
    "channels innermost": lambda x: x.mT.contiguous().mT,
    "time outermost": lambda x: x.permute(2, 0, 1).contiguous().permute(1, 2, 0),
    "with gaps": lambda x: x.repeat_interleave(2, dim=2)[..., ::2],
}


def normal(*shape, dtype=torch.float32):
    return torch.randn(*shape).to(HERE.device, dtype).requires_grad_()


def assert_close(found, expected, tolerance):
    for own, wanted in zip(found, expected, strict=True):
        torch.testing.assert_close(
            own.double(), wanted.double(), rtol=0, atol=tolerance * float(wanted.abs().max())
        )


@pytest.fixture
def launches(monkeypatch):
    """The names of the kernels that are launched, after the comparison with the eager Snake."""
    assert choice.can_fuse(normal(1))
    names, launch = [], fused._launch

    def noted(name, *tensors):
        names.append(name)
        launch(name, *tensors)

    monkeypatch.setattr(fused, "_launch", noted)
    return names


@settings(max_examples=25)
@given(
    st.tuples(st.integers(1, 3), st.sampled_from([1, 2, 5, 32, 33, 96]), st.integers(1, 70)),
    st.sampled_from(list(LAYOUTS)),
    st.sampled_from(list(ROUNDING)),
)
@example((2, 3, 700), "time innermost", torch.float32)
@example((1, 1, 1), "time innermost", torch.float32)
def test_it_equals_dacs_snake_at_any_size_layout_and_format(shape, layout, dtype):
    torch.manual_seed(0)
    x, alpha = normal(*shape, dtype=dtype), normal(1, shape[1], 1)
    gradient = LAYOUTS[layout](normal(*shape, dtype=dtype))
    y = choice.apply_snake(LAYOUTS[layout](x), alpha, compile=True)
    assert y.dtype == dtype and (x.device, dtype) in choice._verified
    of_x, of_alpha = torch.autograd.grad(y, (x, alpha), gradient)

    exact = [tensor.detach().double().requires_grad_() for tensor in (x, alpha)]
    expected = stock_snake(*exact)
    expected_of_x, expected_of_alpha = torch.autograd.grad(expected, exact, gradient.double())
    assert_close([y, of_x], [expected, expected_of_x], ROUNDING[dtype])
    assert_close([of_alpha], [expected_of_alpha], 1e-4)  # in float32, whatever the signal's format


@pytest.mark.parametrize("has_bias", [False, True])
@pytest.mark.parametrize("has_residual", [False, True])
@pytest.mark.parametrize("used", [["out"], ["total"], ["out", "total"]])
def test_the_bias_and_the_residual_are_added_first(has_bias, has_residual, used):
    torch.manual_seed(0)
    x, alpha = normal(2, 40, 33), normal(33)
    bias = normal(33) if has_bias else None
    residual = normal(2, 40, 33) if has_residual else None
    inputs = [tensor for tensor in (x, alpha, bias, residual) if tensor is not None]
    total = sum(inputs[2:], x)
    expected = {"out": stock_snake(total.mT, alpha[:, None]).mT, "total": total}
    found = fused_snake(x, alpha, bias, residual, keep_total="total" in used)._asdict()

    def results(outputs):
        loss = sum(outputs[name].cos().sum() for name in used)
        return outputs["out"], *torch.autograd.grad(loss, inputs, materialize_grads=True)

    assert_close(results(found), results(expected), 1e-4)


def test_a_large_angle_and_an_alpha_of_zero_are_right():
    x = torch.tensor([[[-300.0, 1e-4, 0.0, 777.0]] * 3], device=HERE.device)
    alpha = torch.tensor([[[0.0], [-2.0], [64.0]]], device=HERE.device)
    torch.testing.assert_close(choice.apply_snake(x, alpha, compile=True), stock_snake(x, alpha))


@pytest.mark.parametrize("case", ["plain", "hooks", "no padding"])
def test_folding_changes_no_value_or_gradient_of_a_dac(case, launches):
    model = lively_dac(encoder_rates=[3], decoder_rates=[3]).to(HERE.device)
    model.padding = case != "no padding"
    seen = []
    if case == "hooks":
        units = model.decoder.model[1].block[2:]
        for layer in (units[0], units[1].block[0], units[2].block[1], model.decoder.model[-3]):
            layer.register_forward_hook(lambda _, inputs, output: seen.extend([*inputs, output]))

    def results():
        seen.clear()
        audio = model.decoder(model.encoder(noise(2, 450).to(HERE.device)))
        parameters = [*model.encoder.parameters(), *model.decoder.parameters()]
        gradients = torch.autograd.grad(audio.square().sum(), parameters)
        return dict(enumerate(gradients)), [audio, *seen]

    expected_gradients, expected_values = results()
    with faster_layers(model, compile=True):
        gradients, values = results()
    assert_close(values, expected_values, 1e-5)
    assert_same_tensors(gradients, expected_gradients, 1e-3)
    assert launches == ["forward"] * 16 + ["backward"] * 16  # one for each Snake, each way


@pytest.mark.parametrize("fault", ["fails", "forward", "backward"])
def test_a_faulty_kernel_gives_one_warning_and_the_eager_result(fault, monkeypatch, capsys):
    launch = fused._launch

    def faulty(name, x, *others):
        if fault == "fails":
            raise RuntimeError("Failed to find C compiler")
        launch(name, x * 1.001 if name == fault else x, *others)

    monkeypatch.setattr(fused, "_launch", faulty)
    monkeypatch.setattr(choice, "_verified", set())
    monkeypatch.setattr(choice, "_failures", {})
    x, alpha = normal(2, 3, 50), normal(1, 3, 1)
    for _ in range(2):
        assert torch.equal(choice.apply_snake(x, alpha, compile=True), choice.apply_snake(x, alpha))
    (warning,) = capsys.readouterr().err.splitlines()
    assert "runs eagerly" in warning and ("off the eager Snake" in warning) == (fault != "fails")


def test_float64_is_left_to_the_eager_snake(launches):
    x, alpha = normal(2, 3, 50, dtype=torch.float64), normal(1, 3, 1, dtype=torch.float64)
    assert_close([choice.apply_snake(x, alpha, compile=True)], [stock_snake(x, alpha)], 1e-12)
    assert not launches


def test_a_shape_that_does_not_fit_is_refused_before_any_launch(launches):
    x, fitting, short = normal(2, 5, 4), normal(4), normal(3)
    for arguments in [(short,), (fitting, short), (fitting, fitting, x[:, 1:])]:
        with pytest.raises(ValueError, match="needs the shape"):
            fused_snake(x, *arguments)
    assert not launches
