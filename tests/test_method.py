"""Groups, draws, bands and codebooks against the paper's figures and closed forms."""

import librosa
import numpy as np
import pytest
import torch
from dac.nn.layers import snake
from helpers import noise, tiny_dac
from hypothesis import assume, given
from hypothesis import strategies as st

from harp_dac import GroupQuantizer, HarpLoss, StageGroups
from harp_dac.kernels.snake.choice import apply_snake
from harp_dac.kernels.stock import Geometry
from harp_dac.kernels.training.convolutions import convolve
from harp_dac.method.draws import RandomChoices
from harp_dac.method.groups import group_sizes


def test_default_groups_are_the_papers():
    groups = StageGroups.for_model(tiny_dac(encoder_rates=[8, 8, 8], codebook_size=1024))
    assert groups == StageGroups()
    assert groups.tiers == (3, 5, 7, 9)
    assert groups.bitrates == pytest.approx([n * 10 * 44100 / 512 for n in (3, 5, 7, 9)])
    assert groups.band_edges == (0, 1000, 4000, 10000, 22050)


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([8000, 16000, 24000, 48000]))
def test_any_even_split_covers_every_stage_and_frequency_once(stages, count, rate):
    groups = StageGroups(group_sizes(max(stages, count), n_groups=count), rate)
    assert [s for part in groups.stages for s in part] == list(range(max(stages, count)))
    assert list(groups.sizes) == sorted(groups.sizes, reverse=True)
    assert groups.sizes[0] - groups.sizes[-1] <= 1
    assert (groups.band_edges[0], groups.band_edges[-1]) == (0, rate / 2)
    assert np.diff(groups.band_edges).min() > 0


def test_groups_must_add_up():
    with pytest.raises(ValueError, match="add up to 8 stages, but the model has 9"):
        GroupQuantizer(tiny_dac().quantizer, StageGroups([4, 4]))


def test_group_dropout_has_the_papers_distribution():
    counts = np.bincount(RandomChoices(0, 0, 0, 200000, 200000).active_groups(4, 0.5))[1:]
    assert counts / 200000 == pytest.approx([0.05, 0.10, 0.15, 0.70], abs=0.004)


def test_subsampling_takes_one_of_each_four_with_equal_chances():
    chosen = np.array([RandomChoices(0, step, 0, 6, 6).one_in(4) for step in range(4000)])
    assert (chosen[:, :4].sum(1) == 1).all()
    assert chosen.mean(0) == pytest.approx([0.25] * 6, abs=0.025)


@given(st.integers(0, 99), st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 5))
def test_draws_do_not_depend_on_how_the_batch_is_shared(seed, step, ranks, share):
    def choices(start, size):
        draws = RandomChoices(seed, step, start, size, ranks * share)
        return np.stack([draws.active_groups(4, 0.5), draws.active_stages(9, 0.5), draws.one_in(4)])

    pieces = [choices(rank * share, share) for rank in range(ranks)]
    assert np.array_equal(np.concatenate(pieces, axis=1), choices(0, ranks * share))


def test_band_weights_meet_the_reference_values():
    weights = HarpLoss().bands().detach()
    assert weights.amax(1).tolist() == pytest.approx(
        [0.028551, 0.028013, 0.028013, 0.028737], abs=1e-6
    )
    assert weights.amin(1).tolist() == pytest.approx(
        [0.008565, 0.008404, 0.008404, 0.008621], abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("autocast", [False, True])
def test_band_loss_equals_one_made_with_librosa(autocast):
    harp, (target, increment) = HarpLoss(), noise(2, 9000)

    def log_mel(audio):
        options = {
            "n_fft": 1024,
            "hop_length": 256,
            "pad_mode": "reflect",
            "htk": True,
            "norm": None,
        }
        return np.log(
            librosa.feature.melspectrogram(y=audio[0].numpy(), sr=44100, n_mels=80, **options)
            + 1e-5
        )

    expected = (
        harp.bands().detach().numpy()[..., None] * np.abs(log_mel(increment) - log_mel(target))
    ).mean((1, 2))
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        found = [
            harp.band_error(harp.mel(increment[None]), harp.mel(target[None]), k).item()
            for k in range(4)
        ]
    assert found == pytest.approx(expected, rel=1e-4)


def test_bands_pushed_out_of_range_come_back_and_still_learn():
    bands = HarpLoss().bands
    bands.centres.data[:2], bands.widths.data[2] = torch.tensor([-3.0, 200.0]), -1.0
    (bands() * torch.arange(80)).sum().backward()
    assert bands.centres[:2].tolist() == [0, 79] and bands.widths[2] > 0
    assert bands.centres.grad[:2].abs().min() > 0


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


@given(st.integers(1, 3), st.integers(1, 9), st.integers(1, 70))
def test_our_snake_equals_dacs(batch, channels, length):
    torch.manual_seed(length)
    x = torch.randn(batch, channels, length, dtype=torch.float64, requires_grad=True)
    alpha = torch.randn(1, channels, 1, dtype=torch.float64, requires_grad=True)
    upstream = torch.randn_like(x)
    outputs = apply_snake(x, alpha), snake(x, alpha)
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(y, (x, alpha), upstream) for y in outputs))


@given(
    st.integers(1, 20),
    st.integers(1, 8),
    st.integers(1, 4),
    st.integers(0, 9),
    st.integers(1, 3),
    st.booleans(),
)
def test_convolving_by_taps_equals_torchs(length, taps, stride, padding, dilation, transposed):
    geometry = Geometry(stride, padding, dilation, transposed)
    assume(geometry.output_length(length, taps) > 0)
    x, weight, bias = inputs = [
        torch.randn(shape).double().requires_grad_() for shape in [(length, 2, 3), (taps, 3, 4), 4]
    ]
    function, order = (
        (torch.conv_transpose1d, (1, 2, 0)) if transposed else (torch.conv1d, (2, 1, 0))
    )
    theirs = function(
        x.permute(1, 2, 0), weight.permute(order), bias, stride, padding, dilation=dilation
    )
    outputs = convolve(x, weight, bias, geometry), theirs.permute(2, 0, 1)
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*(torch.autograd.grad(y.sin().sum(), inputs) for y in outputs))
