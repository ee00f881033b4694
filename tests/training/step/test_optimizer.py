"""Frozen parts and learning rates: warm-up, factors and the cooldown."""

import dac
import pytest
import torch
from helpers import (
    CPU,
    PARTS,
    assert_same_tensors,
    noise,
    step_gradients,
    tiny_dac,
    tiny_state,
    train_here,
)

from harp_dac.support.errors import UserError
from harp_dac.tools.benchmark.meters import count_work
from harp_dac.training.step.update import train_step


@pytest.mark.slow
@pytest.mark.parametrize("frozen", [*([part] for part in PARTS), PARTS[:2], PARTS[1:], PARTS])
def test_frozen_parts_stay_and_the_others_get_their_usual_gradients(frozen):
    keys = {"GroupQuantizer.revive_below": 0.9, "grad_clip": 1e9, "weight_average": 0.9}
    state, start = tiny_state(keys=keys, freeze=list(frozen)), tiny_dac().state_dict()
    found, usual = (step_gradients(s, noise())[1] for s in (state, tiny_state(keys=keys)))
    assert_same_tensors(
        found, {n: g for n, g in usual.items() if not n.startswith(tuple(frozen))}, 1e-4
    )
    train_step(state, CPU, noise(seed=1))
    for tensors in (state.generator.state_dict(), state.average.tensors):
        changed = {n.split(".")[0] for n in start if not torch.equal(tensors[n], start[n])}
        assert changed == set(PARTS) - set(frozen)


@pytest.mark.slow
def test_a_frozen_encoder_and_quantizer_cost_no_backward_pass():
    def flops(**keys):
        state = tiny_state("dac44k", {"DAC.encoder_dim": 8, "lambdas": "waveform/loss=1"} | keys)
        return count_work(lambda: train_step(state, CPU, noise()))[0]

    encoder = tiny_dac(encoder_dim=8).encoder
    forward = count_work(lambda: encoder(noise()))[0]
    assert flops() - flops(freeze=["encoder", "quantizer"]) > 1.8 * forward


@pytest.mark.slow
def test_fine_tuning_the_decoder_keeps_every_token(collection, tmp_path):
    before = tiny_dac(seed=4).eval()
    before.save(tmp_path / "w.pth", package=False)
    keys = {"freeze": ["encoder", "quantizer"], "GroupQuantizer.revive_below": 0.9}
    train_here(keys=keys, data=collection, save_path=tmp_path / "run", init_from=tmp_path / "w.pth")
    after = dac.DAC.load(tmp_path / "run/latest/dac/weights.pth").eval()
    old, new = before(noise()), after(noise())
    assert torch.equal(old["codes"], new["codes"]) and torch.equal(old["z"], new["z"])
    assert not torch.equal(old["audio"], new["audio"])


def test_warm_up_and_factors_set_the_size_of_each_step():
    # With both betas 0, Adam moves every number by exactly its learning rate.
    keys = {"AdamW.betas": [0, 0], "AdamW.eps": 1e-20, "AdamW.weight_decay": 0, "AdamW.lr": 0.01}
    keys |= {"lr_warmup": 3, "ExponentialLR.gamma": 0.9}
    state = tiny_state(keys=keys, lr_factors="encoder=0.5 *.bias=0.1 bands=30")
    model = state.generator
    factors = {
        model.encoder.block[0].weight_g: 0.5,
        model.encoder.block[0].bias: 0.05,
        model.decoder.model[0].weight_g: 1,
        state.harp.bands.centres: 30,
        next(state.discriminator.parameters()): 1,
    }
    for step, warmed in enumerate([1 / 3, 2 / 3, 1, 1]):
        before = {parameter: parameter.detach().clone() for parameter in factors}
        train_step(state, CPU, noise(seed=step))
        for parameter, factor in factors.items():
            moved = (parameter - before[parameter]).abs().max().item()
            assert moved == pytest.approx(0.01 * 0.9**step * warmed * factor, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("disc_every", "expected"),
    [(1, [1, 1, 1, 1, 1, 0.75, 0.5, 0.25]), (2, [1, 0, 1, 0, 1, 0, 0.5, 0])],
)
def test_the_cooldown_takes_each_rate_linearly_to_zero_at_the_last_step(disc_every, expected):
    keys = {"AdamW.betas": [0, 0], "AdamW.eps": 1e-20, "AdamW.weight_decay": 0, "AdamW.lr": 0.01}
    keys |= {"ExponentialLR.gamma": 1, "lr_cooldown": 0.5, "num_iters": 8}
    state = tiny_state(keys=keys, disc_every=disc_every)
    watched = [state.generator.decoder.model[0].weight_g, next(state.discriminator.parameters())]
    moves = []
    for step in range(8):
        before = [parameter.detach().clone() for parameter in watched]
        train_step(state, CPU, noise(seed=step))
        moves.append(
            [(p - was).abs().max().item() / 0.01 for p, was in zip(watched, before, strict=True)]
        )
    generator, discriminator = zip(*moves, strict=True)
    assert generator == pytest.approx([1, 1, 1, 1, 1, 0.75, 0.5, 0.25], rel=2e-3)
    assert discriminator == pytest.approx(expected, rel=2e-3)


def test_a_factor_that_matches_nothing_is_refused():
    with pytest.raises(UserError, match=r"lr_factors: encodr matches no .* Did you mean encoder"):
        tiny_state(lr_factors="encodr=2")
