"""The layers for inference give torch's results, with fewer multiplications."""

import numpy as np
import pytest
import torch
from codecs_for_tests import lively_dac, saved, stock, stock_decode, white
from helpers import flop_counter
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from harp_dac import Tokenizer
from harp_dac.kernels.inference import layers, tiles
from harp_dac.kernels.inference.prepare import run_whole, streamable


@settings(max_examples=80)
@given(
    st.sampled_from(["dilated", "strided", "transposed"]),
    st.integers(2, 9),
    st.lists(st.integers(10, 700), min_size=1, max_size=3),
    st.sampled_from(["tiles", "direct", "torch"]),
)
def test_each_way_to_convolve_gives_torchs_result_for_each_row(kind, step, lengths, way):
    torch.manual_seed(step)
    if kind == "dilated":
        layer = nn.Conv1d(3, 4, 7, dilation=step, padding=3 * step)
    else:
        make = nn.Conv1d if kind == "strided" else nn.ConvTranspose1d
        layer = make(3, 4, 2 * step, step, padding=(step + 1) // 2)
    batch = torch.randn(len(lengths), 3, max(lengths), dtype=torch.float64)
    with pytest.MonkeyPatch.context() as patch, torch.no_grad():
        expected = [layer.double()(row[:, :n]) for row, n in zip(batch, lengths, strict=True)]
        patch.setattr(layers, "suits_tiles", lambda w: way == "tiles" and w.shape[1] > 2)
        patch.setattr(tiles.TiledConvolution, "is_faster", lambda *_: True)
        patch.setattr(layers, "_suits_torch", lambda *_: way == "torch")
        patch.setattr(layers, "_BLOCK_NUMBERS", 200)
        patch.setattr(layers, "_BLOCK_ROWS_A_TAP", 5)
        found = run_whole(streamable(layer), batch, lengths)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-12)


def test_a_wide_model_takes_fewer_multiplications_and_agrees_to_100_db(tmp_path):
    model = lively_dac(encoder_dim=32, decoder_dim=256, encoder_rates=[4, 2], decoder_rates=[2, 4])
    codec = Tokenizer(saved(model, tmp_path / "w.pth"), "cpu")
    codes, _ = stock(model, white(4000))
    np.testing.assert_array_equal(codec.encode(white(4000), keep_level=True).codes[0], codes)
    codec.decode(codes[:, :1])  # which prepares the weights
    with flop_counter() as ours:
        audio = codec.decode(codes)
    with flop_counter() as theirs:
        expected = stock_decode(model, codes[None])
    assert np.linalg.norm(audio - expected) < 1e-5 * np.linalg.norm(expected)
    assert ours.get_total_flops() < 0.7 * theirs.get_total_flops()
