"""`GroupQuantizer` and `HarpLoss` in a user's own training loop."""

import pytest
import torch
from helpers import noise, tiny_dac

from harp_dac import GroupQuantizer, HarpLoss, StageGroups


@pytest.mark.parametrize("switched", ["model", "quantizer"])
def test_in_eval_mode_no_group_is_dropped_and_no_codebook_moves(switched):
    model = tiny_dac()
    quantizer = GroupQuantizer(model.quantizer, dropout=1.0, revive_below=0.9)
    module = {"model": model, "quantizer": quantizer}[switched]
    z = model.encoder(noise(16)).detach()
    before = torch.stack(quantizer.codebooks).detach()

    module.eval()
    assert quantizer(z).n_groups.tolist() == [4] * 16
    assert torch.equal(torch.stack(quantizer.codebooks), before)

    module.train()
    assert quantizer(z).n_groups.min() < 4
    assert not torch.equal(torch.stack(quantizer.codebooks), before)


@pytest.mark.parametrize("sampling", [{"subsample": 4}, {"sample_groups": True}])
def test_a_model_in_eval_mode_gets_the_whole_band_loss(sampling):
    model, audio = tiny_dac().eval(), noise()
    groups = StageGroups.for_model(model)
    quantized = GroupQuantizer(model.quantizer, groups)(model.encoder(audio))
    sampled = HarpLoss(groups, **sampling)(model.decoder, quantized, audio)
    whole = HarpLoss(groups)(model.decoder, quantized, audio)
    assert torch.equal(sampled.group_losses, whole.group_losses)
