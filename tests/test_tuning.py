"""Freezing, learning rates, the weights' average and gradient norms."""

import dac
import pytest
import torch
from helpers import (
    CPU,
    assert_identical_checkpoints,
    assert_same_tensors,
    logged_values,
    noise,
    step_gradients,
    tiny_dac,
    tiny_state,
    train_here,
)

from harp_dac.coding.weights.loading import read_weights
from harp_dac.kernels.spectrograms import LossSignal
from harp_dac.support.errors import UserError
from harp_dac.tools.benchmark.meters import count_work
from harp_dac.training.step.update import train_step

PARTS = ("encoder", "quantizer", "decoder")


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


@pytest.mark.slow
def test_the_average_is_the_closed_form_over_the_good_steps():
    state, history = tiny_state(weight_average=0.8, **{"AdamW.lr": 0.01}), []
    for step in range(5):
        audio = noise(seed=step) * (torch.nan if step in (0, 3) else 1)
        if not train_step(state, CPU, audio)["other/skipped"]:
            history.append({n: t.clone() for n, t in state.generator.state_dict().items()})
    expected = {
        name: (0.64 * history[0][name] + 0.8 * history[1][name] + history[2][name]) / 2.44
        for name in history[0]
    }
    torch.testing.assert_close(state.average.tensors, expected)


@pytest.mark.slow
def test_the_average_is_a_validated_stock_dac_and_everything_resumes_exactly(collection, tmp_path):
    keys = {"weight_average": 0.9, "lr_warmup": 3, "lr_factors": "decoder=30 bands=9"}
    keys |= {"freeze": "encoder", "log_grad_norms": True, "GroupQuantizer.seed_step": 1}
    keys |= {"data": collection, "resume_if_present": True}
    for folder, steps in [("whole", 4), ("parts", 2), ("parts", 4)]:
        train_here(keys=keys, save_path=tmp_path / folder, num_iters=steps)
    assert_identical_checkpoints(tmp_path / "whole/latest", tmp_path / "parts/latest")

    path = tmp_path / "whole/latest/average/weights.pth"
    torch.testing.assert_close(
        dac.DAC.load(path, strict=True).state_dict(), read_weights(path).tensors
    )
    still = {"freeze": list(PARTS), "num_iters": 1}
    again = train_here(keys=still, data=collection, save_path=tmp_path / "again", init_from=path)
    averaged, raw = (
        logged_values(tmp_path / "whole", f"{p}mel/loss/val")[4] for p in ("average/", "")
    )
    assert averaged == pytest.approx(again.progress.best_mel, rel=1e-6)
    assert averaged != pytest.approx(raw, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("grad_accum", [1, 2])
def test_gradient_norms_are_those_at_the_waveform_and_change_nothing(grad_accum):
    keys = {"lambdas.waveform/loss": 3, "GroupQuantizer.dropout": 0, "grad_accum": grad_accum}
    keys |= {"Discriminator.fft_sizes": [64, 128], "discriminator/AdamW.lr": 0}
    state, x = tiny_state(keys=keys, log_grad_norms=True), noise()
    model, harp = state.generator, state.harp
    with torch.no_grad():
        tiers = [
            model.decoder(z) for z in state.quantizer.eval()(model.encoder(x)).latents.cumsum(0)
        ]
    added = torch.diff(torch.stack([0 * x, *tiers]), dim=0).requires_grad_()
    band = sum(harp.band_error(harp.mel(a), harp.mel(x), k).mean() for k, a in enumerate(added))
    fake = tiers[-1].requires_grad_()
    signals = LossSignal(fake, 44100), LossSignal(x, 44100)
    fooling, features = dac.nn.loss.GANLoss(state.discriminator).generator_loss(*signals)
    losses = {
        "mel/loss": (15 * state.reconstruction_losses["mel/loss"](*signals), fake),
        "band/loss": (5 * band, added),
        "adv/gen_loss": (fooling, fake),
        "adv/feat_loss": (2 * features, fake),
    }
    expected = {
        n: torch.autograd.grad(*at, retain_graph=True)[0].norm() for n, at in losses.items()
    }
    expected["waveform/loss"] = 3 / x.numel() ** 0.5

    logs, gradients = step_gradients(state, x, log_all=True)
    for name, norm in expected.items():
        assert logs[f"grad_norm/{name}"].item() == pytest.approx(float(norm), rel=5e-3), name
    plain_logs, plain = step_gradients(tiny_state(keys=keys), x, log_all=True)
    assert_same_tensors(gradients, plain, 0)
    assert not [name for name in plain_logs if name.startswith("grad_norm/")]
