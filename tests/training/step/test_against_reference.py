"""The trainer's step and its losses, against Algorithm 1 and stock DAC."""

from unittest import mock

import numpy as np
import pytest
import torch
from helpers import (
    CPU,
    HERE,
    MIXES,
    assert_same_tensors,
    noise,
    step_gradients,
    tiny_config,
    tiny_dac,
    tiny_state,
)

from harp_dac.method.draws import RandomChoices
from harp_dac.tools.benchmark.reference import ReferenceTrainer
from harp_dac.training.step.state import TrainState

ALL_LOSSES = {"lambdas.stft/loss": 1, "lambdas.waveform/loss": 2, "lambdas.band/loss": 400}
BY_GRADIENT = {"GroupQuantizer.codebook_update": "gradient"}
ODD_STRIDES = {"DAC.encoder_rates": [5, 8], "DAC.decoder_rates": [8, 5]}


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
