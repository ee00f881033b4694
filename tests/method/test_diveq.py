"""`GroupQuantizer.estimator: diveq`, against the formula of arXiv 2509.26469."""

import pytest
import torch
from helpers import (
    ON_TWO,
    assert_identical_checkpoints,
    assert_same_tensors,
    checkpoint_tensors,
    flags,
    noise,
    run,
    state_here,
    step_gradients,
    tiny_dac,
    train_here,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from harp_dac import GroupQuantizer

DIVEQ = {"GroupQuantizer.estimator": "diveq"}
UPDATES = ["ema", "gradient"]


def by_the_formula(model, z, codes, learns_by_gradient):
    residual, total = z, 0
    for stage, code in zip(model.quantizer.quantizers, codes.unbind(1), strict=True):
        v, c = stage.in_proj(residual), stage.codebook.weight[code].transpose(1, 2)
        c = c if learns_by_gradient else c.detach()
        length = (c - v).norm(dim=1, keepdim=True)
        output = stage.out_proj(v + length * ((c - v) / length).detach())
        residual, total = residual - output, total + output
    return total


def gradients_of(model, z, output):
    tensors = {"z": z} | dict(model.quantizer.named_parameters())
    weights = torch.randn(output.shape, generator=torch.Generator().manual_seed(1))
    found = torch.autograd.grad((weights * output).sum(), list(tensors.values()), allow_unused=True)
    return dict(zip(tensors, found, strict=True))


@settings(max_examples=20)
@given(
    st.lists(st.integers(2, 9), min_size=1, max_size=5),
    st.integers(2, 40),
    st.sampled_from(UPDATES),
    st.integers(0, 99),
)
def test_the_gradients_are_the_formulas_and_the_values_are_dacs(widths, size, update, seed):
    model = tiny_dac(seed, n_codebooks=len(widths), codebook_dim=widths, codebook_size=size)
    z = torch.randn(3, model.latent_dim, 11, requires_grad=True)
    straight, diveq = (
        GroupQuantizer(model.quantizer, dropout=0, codebook_update=update, estimator=estimator)(
            z, update=False
        )
        for estimator in ("straight_through", "diveq")
    )
    for name in ("latents", "codes", "commitment_loss", "codebook_loss"):
        assert torch.equal(getattr(diveq, name), getattr(straight, name)), name

    found = gradients_of(model, z, diveq.z)
    expected = gradients_of(model, z, by_the_formula(model, z, diveq.codes, update == "gradient"))
    assert_same_tensors(found, expected, 1e-3)
    assert not torch.allclose(found["z"], gradients_of(model, z, straight.z)["z"])
    assert (found["quantizers.0.codebook.weight"] is None) == (update == "ema")


def test_a_latent_that_equals_its_entry_has_finite_gradients():
    model = tiny_dac(n_codebooks=1)
    stage, z = model.quantizer.quantizers[0], torch.randn(1, 8, 16, requires_grad=True)
    stage.codebook.weight.data = stage.in_proj(z)[0].T.detach().clone()
    quantized = GroupQuantizer(model.quantizer, codebook_update="gradient", estimator="diveq")(z)
    assert quantized.commitment_loss == 0
    assert all(g.isfinite().all() for g in gradients_of(model, z, quantized.z).values())


def test_an_unknown_estimator_is_refused():
    with pytest.raises(ValueError, match="estimator must be"):
        GroupQuantizer(tiny_dac().quantizer, estimator="rotation")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "precision"), [("harp44k", "bf16"), ("harp44k", "fp16"), ("bscodec44k", "fp32")]
)
def test_in_a_step_it_changes_the_encoders_gradients_and_no_loss(recipe, precision):
    results = []
    for keys in ({}, DIVEQ):
        state = state_here(recipe, keys, precision=precision, grad_clip=1e9)
        state.loss_scale.value.fill_(1)
        results.append(step_gradients(state, noise()))
    (plain_logs, plain), (logs, found) = results
    assert logs["other/skipped"] == 0 and logs["loss"] == plain_logs["loss"]
    changed = {name.split(".")[0] for name in plain if not torch.equal(found[name], plain[name])}
    assert changed == {"encoder", "quantizer"}


@pytest.mark.slow
@pytest.mark.parametrize("update", UPDATES)
def test_it_resumes_exactly(update, collection, tmp_path):
    keys = DIVEQ | {"GroupQuantizer.codebook_update": update, "data": collection}
    for folder, steps in [("whole", 4), ("parts", 2), ("parts", 4)]:
        train_here(keys=keys, save_path=tmp_path / folder, num_iters=steps, resume_if_present=True)
    assert_identical_checkpoints(tmp_path / "whole/latest", tmp_path / "parts/latest")


@pytest.mark.slow
def test_two_processes_get_the_gradients_of_one(collection, tmp_path):
    keys = DIVEQ | {"GroupQuantizer.codebook_update": "gradient", "data": collection}
    keys |= {"num_iters": 1, "lambdas.vq/codebook_loss": 0}
    train_here(keys=keys, save_path=tmp_path / "one")
    run("harp_dac.train", *flags(keys=keys | ON_TWO, save_path=tmp_path / "two", nproc=2))
    # After one step, Adam's first moment is a multiple of the gradient.
    one, two = (
        {
            n: x
            for n, x in checkpoint_tensors(tmp_path / f"{name}/latest").items()
            if n.endswith("exp_avg")
        }
        for name in ("one", "two")
    )
    assert_same_tensors(two, one, 0.01)
