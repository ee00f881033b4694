"""The shelf filter, and its place as the target of every loss."""

import numpy as np
import pytest
import torch
from helpers import noise, step_gradients, tiny_state

from harp_dac import StageGroups
from harp_dac.method.draws import RandomChoices
from harp_dac.variants.shelf import shelved


@pytest.mark.parametrize(("n_groups", "edge"), [(1, 1000), (2, 4000), (3, 10000)])
def test_the_shelf_keeps_a_tiers_bands_and_lowers_the_rest_by_its_depth(n_groups, edge):
    time = torch.arange(8820) / 44100
    low, high = (torch.sin(2 * torch.pi * hz * time) for hz in (edge / 3, edge * 2.15))
    audio = (low + high).expand(2, 1, -1)
    result = shelved(audio, np.array([n_groups, 4]), StageGroups(), 20)
    torch.testing.assert_close(
        result[0, 0, 1000:-1000], (low + 0.1 * high)[1000:-1000], atol=0.005, rtol=0
    )
    assert torch.equal(result[1], audio[1])


def test_the_shelf_is_the_target_of_every_loss_and_of_the_discriminator():
    keys = {"GroupQuantizer.dropout": 1, "lambdas.waveform/loss": 1}
    state, x, heard = tiny_state("ablations/shelf-only", keys), noise(), []
    mix = RandomChoices(0, 0, 0, 4, 4).active_groups(4, 1.0)
    target = shelved(x, mix, state.groups, state.config.run.shelf_db)
    with torch.no_grad():
        fake = state.generator.decoder(
            state.quantizer(state.generator.encoder(x), mix, update=False).z
        )
    state.discriminator.discriminators[0].register_forward_pre_hook(
        lambda _, given: heard.append(given[0])
    )
    logs, _ = step_gradients(state, x)
    assert mix.min() < 4
    assert logs["waveform/loss"].item() == pytest.approx(
        (fake - target).abs().mean().item(), rel=1e-5
    )
    both, _, again = heard  # its own step takes the decode and the target in one pass
    for real in (both[4:], again):
        torch.testing.assert_close(real, state.discriminator.preprocess(target))
