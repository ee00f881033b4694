"""`HarpLoss` and its gradients, against the paper's Algorithm 1."""

import itertools
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import MIXES, assert_same_tensors, noise, tiny_dac

from harp_dac import GroupQuantizer, HarpLoss, StageGroups
from harp_dac.method.draws import RandomChoices
from harp_dac.tools.benchmark.reference import literal_algorithm_1


def parts(sizes=None, **options):
    model = tiny_dac().double()
    groups = StageGroups.for_model(model, sizes)
    quantizer = GroupQuantizer(model.quantizer, groups, codebook_update="gradient")
    return model, quantizer, HarpLoss(groups, **options).double()


def gradients(*modules):
    found = {name: p.grad for module in modules for name, p in module.named_parameters()}
    for module in modules:
        module.zero_grad()
    return found


@pytest.mark.parametrize("backward_scale", [None, 3.0])
@pytest.mark.parametrize(
    ("sizes", "mix"),
    [*((None, mix) for mix in MIXES), ([1] * 9, [9, 5]), ([9], [1]), ([4, 5], [1, 2])],
)
def test_losses_and_gradients_equal_algorithm_1(sizes, mix, backward_scale):
    model, quantizer, harp = parts(sizes)
    x = noise(len(mix), 1100).double()

    expected = 0
    for example, n in zip(x[:, None], mix, strict=True):
        out = literal_algorithm_1(
            model, example, n, harp.groups.sizes, harp.bands.centres, harp.bands.widths
        )
        vq = 0.25 * out["vq/commitment_loss"] + out["vq/codebook_loss"]
        expected += ((out["audio"] - example).square().mean() + vq + 5 * out["band/loss"]) / len(x)
    (3 * expected).backward()
    expected_gradients = gradients(model, harp)

    quantized = quantizer(model.encoder(model.preprocess(x, None)), mix)
    out = harp(model.decoder, quantized, x, backward_scale)
    vq = 0.25 * quantized.commitment_loss + quantized.codebook_loss
    found = (out.audio - x).square().mean() + vq + out.loss
    (3 * found).backward()

    assert found.item() == pytest.approx(expected.item(), rel=1e-10)
    assert out.loss.item() == pytest.approx(5 * out.group_losses.sum().item())
    assert_same_tensors(gradients(model, harp), expected_gradients, 1e-7)


@pytest.mark.parametrize("group", range(4))
@pytest.mark.parametrize("n_groups", range(1, 5))
def test_a_groups_loss_reaches_only_its_own_latent(group, n_groups):
    model, quantizer, harp = parts()
    x = noise(2).double()
    quantized = quantizer(model.encoder(x), n_groups)
    only_this_band = torch.eye(4)[group][:, None] * harp.bands().detach()
    with mock.patch.object(harp.bands, "forward", lambda: only_this_band):
        (reach,) = torch.autograd.grad(harp(model.decoder, quantized, x).loss, quantized.latents)
    assert [bool(part.any()) for part in reach] == [k == group < n_groups for k in range(4)]


def test_each_active_group_is_decoded_once_and_no_inactive_one():
    model, quantizer, harp = parts()
    decoded = []
    model.decoder.register_forward_pre_hook(lambda _, inputs: decoded.append(len(inputs[0])))
    x = noise().double()
    harp(model.decoder, quantizer(model.encoder(x), [2, 4, 1, 3]), x)
    assert sum(decoded) == 2 + 4 + 1 + 3


@pytest.mark.slow
@pytest.mark.parametrize("sample_groups", [False, True])
@pytest.mark.parametrize("mix", [[2, 4, 1, 3], [4, 3], [4, 2, 3, 4, 1, 4]])
def test_sampled_gradients_average_to_the_exact_ones(mix, sample_groups):
    model, quantizer, exact = parts(weight=400)
    sampled = HarpLoss(exact.groups, weight=400, subsample=4, sample_groups=sample_groups).double()
    x = noise(len(mix), 640).double()

    def backward(harp, scale):
        out = harp(model.decoder, quantizer(model.encoder(x), mix), x, scale)
        (scale * ((out.audio - x).square().mean() + out.loss)).backward()

    backward(exact, 1.0)
    expected = gradients(model, exact)
    # Every outcome: one place in each block of four, all equally likely.
    outcomes = list(itertools.product(range(4), repeat=-(-len(mix) // 4)))
    for places in outcomes:
        chosen = np.array([places[i // 4] == i % 4 for i in range(len(mix))])
        # And within it, any active group of each chosen example.
        choices = list(itertools.product(*map(range, np.where(chosen & sample_groups, mix, 1))))
        for groups in choices:
            with (
                mock.patch.object(RandomChoices, "one_in", return_value=chosen),
                mock.patch.object(RandomChoices, "one_group", return_value=np.array(groups)),
            ):
                backward(sampled, 1 / len(outcomes) / len(choices))
    assert_same_tensors(gradients(model, sampled), expected, 1e-7)
