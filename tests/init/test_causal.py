"""The key `causal`, and the lookahead that streams find, against the stock model."""

import dac
import numpy as np
import pytest
import torch
from codecs_for_tests import ODD, lively_dac, saved, stock, white
from helpers import train_here

from harp_dac import Tokenizer, UserError
from harp_dac.init.causal import make_causal
from harp_dac.reshaping.frame_rate import halved

PAPERS = {"encoder_rates": [2, 4, 8, 8], "decoder_rates": [8, 8, 4, 2], "decoder_dim": 64}


def lookaheads(model):
    """The encoder's and the decoder's, from the support of the stock model's gradients."""
    model, hop = model.double(), int(model.hop_length)
    audio = torch.randn(1, 1, 41 * hop, dtype=torch.float64, requires_grad=True)
    (reach,) = torch.autograd.grad(model.encoder(audio)[..., 20].sum(), audio)
    z = torch.randn(1, model.latent_dim, 41, dtype=torch.float64)
    changed = model.decoder(z + 1e6 * (torch.arange(41) == 20)) != model.decoder(z)
    model.float()
    last_read, first_written = reach.flatten().nonzero()[-1], changed.flatten().nonzero()[0]
    return int(last_read) + 1 - 21 * hop, 20 * hop - int(first_written)


def causal(**kwargs):
    model = lively_dac(**kwargs)
    make_causal(model.encoder)
    make_causal(model.decoder)
    return model


@pytest.mark.parametrize(
    "build",
    [
        causal,
        lambda: causal(**PAPERS),
        lambda: causal(**ODD),
        lambda: causal(encoder_dim=64, decoder_dim=256),
        lambda: halved(lively_dac()),
        lambda: halved(causal()),
    ],
    ids=["tiny", "paper's strides", "odd strides", "wide", "halved", "causal and halved"],
)
def test_streams_wait_only_for_what_the_weights_read(build, tmp_path):
    model = build()
    codec = Tokenizer(saved(model, tmp_path / "w.pth"), "cpu")
    encoder, decoder = codec.streaming_encoder(), codec.streaming_decoder()
    excess = np.subtract((encoder.lookahead, decoder.lookahead), lookaheads(model))
    # A halved model's tap may read only the first frame of a pair, and a stream waits for both.
    assert set(excess) <= ({0, 64} if model.hop_length == 128 else {0})

    hop = codec.groups.hop_length
    samples = white(30 * hop + 5)
    codes, audio = stock(model, samples)
    pushed = [encoder.push(piece) for piece in np.array_split(samples, 7)]
    assert np.array_equal(np.concatenate([*pushed, encoder.finish()], 2)[0], codes)
    pushed = [decoder.push(codes[:, [frame]]) for frame in range(codes.shape[1])]
    assert sum(piece.shape[1] for piece in pushed) == codes.shape[1] * hop - decoder.lookahead
    streamed = np.concatenate([*pushed, decoder.finish()], 1)
    for found in (streamed, codec.decode([codes, codes[:, :-2]])[0]):
        np.testing.assert_allclose(found[0, : len(audio)], audio, atol=1e-5)


def test_the_papers_decoder_looks_7_ms_ahead_in_place_of_108():
    assert [lookaheads(model)[1] for model in (lively_dac(**PAPERS), causal(**PAPERS))] == [
        4757,
        293,
    ]


def test_the_remaining_taps_keep_their_values_and_an_emptied_row_is_zero():
    layer = lively_dac().decoder.model[0]
    layer.weight_v.data[0, :, :4] = 0
    expected = torch._weight_norm(layer.weight_v, layer.weight_g, 0) * (torch.arange(7) < 4)
    make_causal(layer)
    torch.testing.assert_close(torch._weight_norm(layer.weight_v, layer.weight_g, 0), expected)


@pytest.mark.slow
@pytest.mark.parametrize("parts", [["decoder"], ["encoder", "decoder"]])
@pytest.mark.parametrize("is_fine_tuned", [False, True])
def test_training_holds_the_future_taps_at_zero(parts, is_fine_tuned, collection, tmp_path):
    keys = {"data": collection, "save_path": tmp_path / "run", "weight_average": 0.5}
    keys |= {"AdamW.lr": 1e-2, "lambdas.adv/gen_loss": 0, "lambdas.adv/feat_loss": 0}
    if is_fine_tuned:
        keys["init_from"] = saved(lively_dac(), tmp_path / "start.pth")
    train_here(keys=keys, causal=parts, num_iters=2)
    with pytest.raises(UserError, match="causal was"):
        train_here(keys=keys, causal=[], resume=True)
    train_here(keys=keys, causal=parts, resume=True)
    plain, short = lookaheads(lively_dac()), lookaheads(causal())
    for folder in ("dac", "average"):
        model = dac.DAC.load(tmp_path / f"run/latest/{folder}/weights.pth")
        assert lookaheads(model) == (short[0] if "encoder" in parts else plain[0], short[1])
