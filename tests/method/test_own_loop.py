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


def loss_of_pieces(model, quantizers_groups, losss_groups, target=None):
    audio = noise()
    quantized = GroupQuantizer(model.quantizer, quantizers_groups)(model.encoder(audio))
    return HarpLoss(losss_groups)(
        model.decoder, quantized, audio if target is None else target
    ).loss


def test_a_sample_rate_that_the_model_did_not_choose_is_refused():
    model = tiny_dac(sample_rate=16000)
    own = StageGroups.for_model(model)
    for groups, cause in [
        ((None, None), "only the default"),
        ((own, None), "groups are at 16000 Hz"),
        ((StageGroups(), StageGroups()), "hop of 512"),
    ]:
        with pytest.raises(ValueError, match=f"bands of 44100 Hz.*{cause}"):
            loss_of_pieces(model, *groups)
    assert loss_of_pieces(model.eval(), own, own) == loss_of_pieces(model, None, own)


@pytest.mark.parametrize("shape", [(4, 2, 1280), (3, 1, 1280), (4, 1, 2560), (1280,), (4, 1280, 1)])
def test_a_target_of_the_wrong_shape_is_named(shape):
    model = tiny_dac()
    groups = StageGroups.for_model(model)
    with pytest.raises(ValueError, match=str(list(shape)).replace("[", r"\[")):
        loss_of_pieces(model, groups, groups, torch.zeros(shape))


def test_a_target_may_leave_out_its_channel():
    groups = StageGroups.for_model(tiny_dac())
    with_channel = loss_of_pieces(tiny_dac(), groups, groups)
    assert loss_of_pieces(tiny_dac(), groups, groups, noise()[:, 0]) == with_channel
