"""How codebooks are seeded, averaged and revived, and how their use is measured."""

import pytest
import torch
from helpers import tiny_dac

from harp_dac import GroupQuantizer
from harp_dac.method.measures import usage_and_entropy


def latents(seed=0, batch=4, frames=50):
    return torch.randn(batch, 8, frames, generator=torch.Generator().manual_seed(seed))


def test_ema_equals_the_textbook_running_sums_over_active_examples():
    model = tiny_dac()
    quantizer, stage = GroupQuantizer(model.quantizer), 3  # the first stage of the second group
    counts = sums = None
    for seed in range(4):
        _, codes, projected, _, _ = model.quantizer.eval()(latents(seed))
        model.train()
        one_hot = torch.eye(16)[codes[[1, 3], stage].flatten()]
        vectors = projected[[1, 3], 4 * stage : 4 * stage + 4].transpose(1, 2).flatten(0, 1)
        if counts is None:
            counts = one_hot.sum(0).clamp(min=1)
            sums = quantizer.codebooks[stage] * counts[:, None]
        counts, sums = (
            0.99 * counts + 0.01 * one_hot.sum(0),
            0.99 * sums + 0.01 * one_hot.T @ vectors,
        )
        quantizer(latents(seed), [1, 2, 1, 4])
        torch.testing.assert_close(quantizer.codebooks[stage], sums / counts[:, None])


def test_ema_keeps_gradients_off_the_codebooks_and_its_state_out_of_the_dac():
    model = tiny_dac()
    names = set(model.state_dict())
    quantizer = GroupQuantizer(model.quantizer)
    out = quantizer(latents())
    (out.z.sum() + out.commitment_loss + out.codebook_loss).backward()
    assert all(codebook.grad is None for codebook in quantizer.codebooks)
    assert set(model.state_dict()) == names and not list(quantizer.parameters())


def test_eval_mode_gives_stock_codes_and_changes_nothing():
    model = tiny_dac().eval()
    quantizer = GroupQuantizer(model.quantizer).eval()
    before = torch.stack(quantizer.codebooks)
    with torch.autocast("cpu", torch.bfloat16):
        out = quantizer(latents())
    assert torch.equal(out.codes, model.quantizer(latents())[1])
    for tier, n in zip(out.latents.cumsum(0), (3, 5, 7, 9), strict=True):
        torch.testing.assert_close(tier, model.quantizer(latents(), n)[0])
    assert torch.equal(torch.stack(quantizer.codebooks), before)


@pytest.mark.parametrize("update", ["ema", "gradient"])
def test_only_dead_entries_are_revived_and_with_a_vector_of_the_batch(update):
    model = tiny_dac()
    quantizer = GroupQuantizer(model.quantizer, codebook_update=update, revive_below=0.05)
    quantizer.averages.started.fill_(True)
    quantizer.averages.counts.fill_(1e4)
    quantizer.averages.counts[0, 5] = 0
    before = quantizer.codebooks[0].clone()
    vectors = quantizer.stages[0].in_proj(latents()).transpose(1, 2).flatten(0, 1)
    quantizer(latents(), 4)
    moved = (quantizer.codebooks[0] - before).norm(dim=1) > 0.01
    assert moved.nonzero().tolist() == [[5]]
    assert (vectors == quantizer.codebooks[0][5]).all(1).any()
    assert quantizer.averages.counts[0, 5] > 5e3


def test_initialising_from_data_makes_every_tier_closer_and_uses_the_codebooks():
    quantizer, z = GroupQuantizer(tiny_dac().quantizer).eval(), 0.01 * latents(frames=500) + 0.05
    quantizer.initialise_codebooks(z)
    out = quantizer(z)
    errors = [
        float((tier - z).square().mean() / z.var()) for tier in out.latents.cumsum(0).detach()
    ]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 0.05
    assert min(len(stage.unique()) for stage in out.codes.transpose(0, 1)) == 16


def test_a_seeded_stage_tells_quiet_frames_from_loud_ones():
    model, direction = tiny_dac(), latents(frames=1)[:1]
    z = direction * torch.tensor([1.0, -1.0, 0.1, -0.1]).repeat(100)
    GroupQuantizer(model.quantizer).initialise_codebooks(z)
    first_stage = model.quantizer.quantizers[0](z)[0]
    assert (first_stage - z).abs().max() < 0.01 * z.abs().max()


def test_usage_and_entropy():
    usage, bits = usage_and_entropy(torch.tensor([[5, 5, 5, 5], [3, 3, 0, 0], [9, 0, 0, 0]]))
    assert usage.tolist() == [1, 0.5, 0.25] and bits.tolist() == pytest.approx([2, 1, 0])
