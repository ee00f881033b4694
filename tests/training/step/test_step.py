"""The step under accumulation, mixed precision, bad numbers and other devices, and its norms."""

import copy
import sys

import dac
import pytest
import torch
from helpers import (
    CPU,
    HERE,
    assert_same_tensors,
    noise,
    state_here,
    step_gradients,
    tiny_config,
    tiny_state,
)
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from harp_dac.kernels.spectrograms import LossSignal
from harp_dac.method import band_loss
from harp_dac.method.draws import RandomChoices
from harp_dac.tools.benchmark.meters import count_work
from harp_dac.tools.benchmark.reference import ReferenceTrainer
from harp_dac.training.distributed.world import World
from harp_dac.training.step.state import TrainState
from harp_dac.training.step.update import train_step

RECIPES = [
    "dac44k",
    "harp44k",
    "harp44k-fast",
    "harp44k-released",
    "harp44k-ordered",
    "bscodec44k",
    "ablations/shelf-only",
]
# The mel loss's gradient is too rough to compare between precisions, and so is a changed code.
SMOOTH = {"lambdas.mel/loss": 0, "lambdas.waveform/loss": 10, "DAC.codebook_size": 2}
# On some CPUs, oneDNN's bf16 weight gradient is wrong for an input one bin wide.
SMOOTH["Discriminator.bands"] = [[0, 0.3]]


def everything(state):
    modules = [state.generator, state.discriminator, state.harp, state.quantizer]
    moments = [optimizer.adamw.state_dict()["state"] for optimizer in state.optimizers().values()]
    return copy.deepcopy(([module.state_dict() for module in modules], moments))


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RECIPES)
def test_accumulation_changes_neither_gradients_nor_codebooks(recipe):
    states = [
        state_here(recipe, {"grad_accum": n, "GroupQuantizer.revive_below": 0.5}) for n in (1, 4)
    ]
    (logs, whole), (split_logs, split) = (step_gradients(state, noise()) for state in states)
    assert_same_tensors(split, whole, 5e-3)
    assert split_logs["loss"].item() == pytest.approx(logs["loss"].item(), rel=1e-5)
    torch.testing.assert_close(
        *(torch.stack(s.quantizer.codebooks) for s in states), atol=1e-3, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"precision": "bf16"}, {"amp": True}])
def test_mixed_precision_follows_fp32_and_keeps_spectra_and_search_in_fp32(keys):
    state, seen = state_here(keys=SMOOTH | keys, compile=False), {}
    state.loss_scale.value.clamp_(max=16)

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            if isinstance(args[0] if args else None, torch.Tensor):
                seen.setdefault(operation.overloadpacket.__name__, set()).add(args[0].dtype)
            return operation(*args, **kwargs or {})

    with Watch():
        logs, found = step_gradients(state, noise(), log_all=True)
    expected_logs, expected = step_gradients(state_here(keys=SMOOTH), noise(), log_all=True)
    half = torch.float16 if "amp" in keys else torch.bfloat16
    assert half in seen["convolution"]
    assert seen["_fft_r2c"] == seen["mm"] == seen["max"] == seen["log"] == {torch.float32}
    assert logs["other/skipped"] == 0
    assert logs["loss"].item() == pytest.approx(expected_logs["loss"].item(), rel=0.02)

    # Rounding is allowed as far as it moves Algorithm 1 itself under the same autocast.
    reference = ReferenceTrainer(tiny_config(keys=SMOOTH), HERE.device)
    for network in (reference.generator.encoder, reference.generator.decoder):
        cast = torch.autocast(HERE.device.type, half)(network.forward)
        network.forward = lambda x, cast=cast: cast(x).float()
    reference.step(
        noise().to(HERE.device), RandomChoices(0, 0, 0, 4, 4).active_groups(4, 0.5).tolist()
    )
    literal = {name: p.grad for name, p in reference.generator.named_parameters()}

    def error(gradients, part):
        a, b = (
            torch.cat([g[n].flatten() for n in expected if n.startswith(part)])
            for g in (gradients, expected)
        )
        return (a - b).norm() / b.norm()

    for part in ("encoder", "decoder"):
        assert error(found, part) < 1.5 * error(literal, part), part
    for part in ("d.", "bands"):
        assert error(found, part) < (0.15 if half == torch.bfloat16 else 0.02), part


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_fp16_moves_the_whole_gradient_little_with_smooth_losses(seed, monkeypatch):
    # The band loss's gradient is 1 / (power + floor). At the real floor, one nearly empty bin of
    # an increment can turn fp16's rounding into 2% of the whole gradient, on any device.
    monkeypatch.setattr(band_loss, "LOG_FLOOR", 0.1)
    states = [state_here(keys=SMOOTH, amp=amp, compile=False) for amp in (True, False)]
    states[0].loss_scale.value.fill_(16)
    found, expected = (
        torch.cat([g.flatten() for g in step_gradients(state, noise(seed=seed))[1].values()])
        for state in states
    )
    assert 0 < (found - expected).norm() / expected.norm() < 0.02


@pytest.mark.slow
def test_fp16_halves_its_scale_on_overflow_until_a_step_goes_through():
    state = state_here(amp=True)
    state.loss_scale.value.fill_(2.0**24)
    overflows = 0
    while (logs := step_gradients(state, noise(length=1100))[0])["other/skipped"]:
        overflows += 1
        assert logs["other/overflowed"] == 1
    assert overflows > 0 and state.loss_scale.value == 2.0 ** (24 - overflows)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["audio", "generator", "discriminator"])
def test_a_non_finite_step_reaches_no_weight(fault):
    state, healthy, audio = state_here(), state_here(), noise()
    for each in (state, healthy):
        step_gradients(each, audio)
    (modules, moments), _ = everything(state), step_gradients(healthy, audio)
    if fault == "audio":
        audio[2, 0, 7] = torch.nan
    else:
        next(getattr(state, fault).parameters()).register_hook(lambda gradient: gradient / 0)
    if fault == "generator":  # the discriminator's own step was sound, and stands
        modules[1], moments[1] = (part[1] for part in everything(healthy))
    assert step_gradients(state, audio)[0]["other/skipped"] == 1
    exactly = {"rtol": 0, "atol": 0 if HERE is CPU or fault != "generator" else 1e-3}
    torch.testing.assert_close(everything(state), (modules, moments), **exactly)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RECIPES)
def test_a_step_on_the_meta_device_meets_no_cpu_tensor_and_reads_no_value(recipe, monkeypatch):
    """Meta tensors have no values, so anything that would wait for a GPU raises."""
    monkeypatch.setattr(
        sys.modules["torch.optim.adam"], "_device_dtype_check_for_fused", lambda *_, **__: None
    )
    meta, mixed = World(torch.device("meta")), set()
    state = TrainState(tiny_config(recipe, {"GroupQuantizer.revive_below": 0.1}), meta.device)
    state.loss_scale.enabled = True

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
            if len({t.device for t in tensors if t.dim()}) > 1:
                mixed.add(str(operation))
            if operation.overloadpacket.__name__ == "_weight_norm_interface_backward":
                return torch.empty_like(args[1]), torch.empty_like(args[2])  # torch 2.9 lacks it
            return operation(*args, **kwargs or {})

    with Watch():
        logs = train_step(state, meta, noise().to(meta.device), log_all=True)
    assert not mixed
    assert {value.device for value in logs.values()} == {meta.device}


def test_the_modules_are_stock_again_after_a_step():
    state = tiny_state()
    train_step(state, CPU, noise())
    fresh = tiny_state().generator
    fresh.load_state_dict(state.generator.state_dict())
    assert torch.equal(state.generator.eval()(noise())["audio"], fresh.eval()(noise())["audio"])
    assert not any("forward" in vars(module) for module in state.generator.modules())


def work(batch=4, length=2048, **keys):
    state = tiny_state(keys={"GroupQuantizer.dropout": 0} | keys)
    return count_work(lambda: train_step(state, CPU, noise(batch, length)))


@pytest.mark.slow
def test_counted_work_is_linear_in_batch_and_length():
    flops = work()[0]
    assert work(batch=8)[0] == pytest.approx(2 * flops, rel=0.01)
    assert work(length=4096)[0] == pytest.approx(2 * flops, rel=0.03)


@pytest.mark.slow
def test_saved_activations_do_not_grow_with_the_groups():
    two, nine = (work(**{"StageGroups.n_groups": n})[1] for n in (2, 9))
    assert nine < 1.05 * two
    assert work(**{"StageGroups.n_groups": 9, "HarpLoss.stop_gradient": False})[1] > 2 * two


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
