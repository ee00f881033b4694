"""The method and the trainer's step against Algorithm 1 and stock DAC."""

import itertools
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import (
    CPU,
    HERE,
    assert_same_tensors,
    noise,
    step_gradients,
    tiny_config,
    tiny_dac,
    tiny_state,
)

from harp_dac import GroupQuantizer, HarpLoss, StageGroups
from harp_dac.method.draws import RandomChoices
from harp_dac.tools.benchmark.reference import ReferenceTrainer, literal_algorithm_1
from harp_dac.training.step.state import TrainState

MIXES = [[1] * 4, [2] * 4, [3] * 4, [4] * 4, [2, 4, 1, 3]]
ALL_LOSSES = {"lambdas.stft/loss": 1, "lambdas.waveform/loss": 2, "lambdas.band/loss": 400}
BY_GRADIENT = {"GroupQuantizer.codebook_update": "gradient"}
ODD_STRIDES = {"DAC.encoder_rates": [5, 8], "DAC.decoder_rates": [8, 5]}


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


def test_sampled_examples_and_groups_are_drawn_evenly_and_independently():
    draws = RandomChoices(0, 0, 0, 160_000, 160_000)
    active = draws.active_groups(4, 0.5)
    chosen, groups = draws.one_in(4), draws.one_group(active)
    for n in range(1, 5):
        shares = np.bincount(groups[chosen & (active == n)]) / (active == n).sum()
        assert shares == pytest.approx([1 / 4 / n] * n, rel=0.1)


def reference_step(config, audio, mix):
    reference = ReferenceTrainer(config, HERE.device)
    found = {}
    reference.optimizer_d.register_step_pre_hook(
        lambda *_: found.update(
            {f"d.{n}": p.grad.clone() for n, p in reference.discriminator.named_parameters()}
        )
    )
    logs = reference.step(audio.to(HERE.device), mix)
    found |= {name: p.grad for name, p in reference.generator.named_parameters()}
    return logs, found | {"bands.centres": reference.mu.grad, "bands.widths": reference.sigma.grad}


def assert_same_step(config, mix, audio):
    expected_logs, expected = reference_step(config, audio, mix)
    logs, found = step_gradients(TrainState(config, HERE.device), audio, log_all=True)
    for name, value in expected_logs.items():
        assert logs[name].item() == pytest.approx(
            value.item(), rel=2e-3 if "norm" in name else 1e-4
        ), name
    assert_same_tensors(found, expected, 5e-3)


@pytest.mark.parametrize(
    ("mix", "keys"),
    [
        *((mix, {}) for mix in MIXES),
        (MIXES[-1], {"grad_accum": 2}),
        (MIXES[-1], ODD_STRIDES),
        (MIXES[-1], {"Discriminator.periods": [3], "Discriminator.rates": [2]}),
    ],
)
def test_the_trainers_step_equals_algorithm_1_in_a_stock_step(mix, keys):
    def fixed(draws, *_):
        return np.array(mix[draws.start : draws.start + draws.size])

    with mock.patch.object(RandomChoices, "active_groups", fixed):
        assert_same_step(tiny_config(keys=ALL_LOSSES | BY_GRADIENT | keys), mix, noise())


def test_the_gpus_convolutions_give_the_same_step(monkeypatch):
    monkeypatch.setattr("harp_dac.kernels.training.convolutions._suits_taps", lambda *_: False)
    config = tiny_config(keys=ALL_LOSSES | BY_GRADIENT | ODD_STRIDES)
    assert_same_step(config, RandomChoices(0, 0, 0, 4, 4).active_groups(4, 0.5).tolist(), noise())


def test_with_harp_off_the_step_equals_stock_dacs():
    config = tiny_config("dac44k", BY_GRADIENT)
    stages = RandomChoices(0, 0, 0, 4, 4).active_stages(9, 0.5)
    assert list(stages[2:]) == [9, 9] and stages.min() < 9
    with mock.patch("torch.randint", return_value=torch.from_numpy(stages)):
        assert_same_step(config, None, noise(length=1300))


def test_weights_follow_stock_dacs_over_several_steps():
    # A large eps keeps Adam from blowing rounding errors up to whole steps.
    keys = {
        "DAC.quantizer_dropout": 0,
        "AdamW.eps": 1.0,
        "AdamW.lr": 1e-3,
        "ExponentialLR.gamma": 0.5,
    }
    config = tiny_config("dac44k", BY_GRADIENT | keys)
    reference, state, start = (
        ReferenceTrainer(config, CPU.device),
        TrainState(config, CPU.device),
        tiny_dac(),
    )
    for seed in range(3):
        reference.step(noise(seed=seed))
        step_gradients(state, noise(seed=seed))

    def moved(model):
        return torch.cat(
            [(p - q).flatten() for p, q in zip(model.parameters(), start.parameters(), strict=True)]
        )

    assert (moved(state.generator) - moved(reference.generator)).norm() < 0.01 * moved(
        reference.generator
    ).norm()
    assert_same_tensors(
        state.discriminator.state_dict(), reference.discriminator.state_dict(), 1e-4
    )


def test_no_discriminator_is_built_without_an_adversarial_weight():
    state = tiny_state(keys={"lambdas.adv/gen_loss": 0, "lambdas.adv/feat_loss": 0})
    logs, _ = step_gradients(state, noise(), log_all=True)
    assert state.discriminator is None
    assert not [
        name for name in [*logs, *state.checkpoint_files()] if name.startswith(("adv", "disc"))
    ]


def test_a_loss_of_weight_zero_is_computed_only_when_logged_and_changes_nothing():
    quiet_logs, quiet = step_gradients(tiny_state("dac44k"), noise())
    logs, logged = step_gradients(tiny_state("dac44k"), noise(), log_all=True)
    assert {"stft/loss", "waveform/loss", "band/loss"} <= logs.keys() - quiet_logs.keys()
    assert_same_tensors(logged, quiet, 0)
