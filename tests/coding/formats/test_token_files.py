"""Tokens in `.hdac` files and arrays: their size, their cuts, and what is refused."""

import struct
import zlib
from contextlib import suppress
from unittest import mock

import awkward
import numpy as np
import pytest
import soundfile
from codecs_for_tests import call, lively_dac, saved, stock, white
from helpers import tiny_dac
from hypothesis import given, settings
from hypothesis import strategies as st

from harp_dac import Tokenizer, Tokens, convert, decode, encode
from harp_dac.coding.formats.packed import read_packed, write_packed
from harp_dac.coding.formats.tokens import Header
from harp_dac.support.errors import UserError


def test_ten_seconds_are_862_frames_at_the_nominal_bitrate(tmp_path):
    shape = {"encoder_rates": [8, 8, 8], "decoder_rates": [8, 8, 8], "codebook_size": 1024}
    tokenizer = Tokenizer(saved(tiny_dac(**shape), tmp_path / "w.pth"))
    tokens = tokenizer.encode(white(441000), keep_level=True)
    tokenizer.save(tokens, tmp_path / "a.hdac")
    assert tokens.codes.shape == (1, 9, 862) and tokens.header.gains == (1,)
    # As docs/coding.md defines it: ten bits a code, lowest first, frame by frame.
    data = (tmp_path / "a.hdac").read_bytes()
    bits = np.unpackbits(np.frombuffer(data[52 + 2 * 4 + 4 : -4], "u1"), bitorder="little")
    found = bits[: 10 * 9 * 862].reshape(862, 9, 10) @ 2 ** np.arange(10)
    np.testing.assert_array_equal(found.T, tokens.codes[0])
    assert len(data) == 9698 + 68 and data[-4:] == struct.pack("<I", zlib.crc32(data[:-4]))


@given(st.integers(2, 65536), st.integers(1, 3), st.integers(1, 5), st.integers(1, 2500))
def test_any_codebook_size_is_packed_at_its_bitrate(
    tmp_path_factory, size, channels, stages, frames
):
    path = tmp_path_factory.getbasetemp() / "any.hdac"
    header = Header(8000, 8 * frames, (0.5,) * channels, stages, 8000, 8, size, (2, 5), "ab" * 16)
    codes = np.random.default_rng(size).integers(size, size=header.shape)
    write_packed(path, Tokens(header, codes).stream())
    found = read_packed(path).whole()
    assert found.header == header and np.array_equal(found.codes, codes)
    assert path.stat().st_size <= 1.01 * codes.size * np.log2(size) / 8 + 100


def test_only_the_quantizer_must_match_and_cutting_needs_no_model(weights, tmp_path):
    path = awkward.write(tmp_path / "a.wav", white(3000))
    for tier in (2, 4):
        call(encode, path, weights, tmp_path / str(tier), "--tier", tier)
    convert.main(["cut", str(tmp_path / "4"), "--tier", "2", "--output", str(tmp_path / "cut")])
    assert (tmp_path / "cut/a.wav.hdac").read_bytes() == (tmp_path / "2/a.wav.hdac").read_bytes()
    tuned, other = lively_dac(), lively_dac(1)
    tuned.decoder = other.decoder
    tokenizer = Tokenizer(saved(tuned, tmp_path / "tuned.pth"))
    tokens = tokenizer.load(tmp_path / "cut/a.wav.hdac")
    with pytest.raises(UserError, match="holds 5 codebooks, fewer than 7"):
        tokenizer.decode(tokens, tier=3)
    with pytest.raises(UserError, match=r"a\.wav\.hdac: another model made it"):
        Tokenizer(saved(other, tmp_path / "other.pth")).load(tmp_path / "cut/a.wav.hdac")


def test_a_bare_array_is_decoded_and_a_wrong_one_named(models, tmp_path):
    (model, weights), path = models[0], tmp_path / "a.npy"
    codes, expected = stock(model, white(1280))
    np.save(path, codes.astype("u1"))
    call(decode, path, weights, tmp_path / "out")
    np.testing.assert_allclose(soundfile.read(tmp_path / "out/a.wav")[0], expected, atol=1e-5)
    codes[2, 7] = 16
    for array, message in [
        (codes, "code 16 at channel 0, codebook 2, frame 7 is out of range"),
        (codes.T, "holds 20 codebooks, but the model has 9"),
        (codes / 2, "float64, not integers"),
        (codes.astype(object), "not a whole .npy array"),
    ]:
        np.save(path, array)
        with pytest.raises(UserError, match=message):
            Tokenizer(weights).load(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.wav.hdac", "a.wav.npy"])
def test_a_damaged_file_is_refused_or_reads_as_before(weights, tmp_path, name):
    source, path = awkward.write(tmp_path / "a.wav", white(600)), tmp_path / "t" / name
    call(encode, source, weights, tmp_path / "t", "--format", "npy" if "npy" in name else "packed")
    tokenizer, data = Tokenizer(weights), path.read_bytes()
    expected, place = tokenizer.load(path), st.integers(0, len(data) - 1)

    @settings(max_examples=400)
    @given(place, st.binary(max_size=8), st.booleans(), st.booleans())
    def fuzz(at, other, is_cut, is_resealed):
        changed = data[:at] + other + (b"" if is_cut else data[at + len(other) :])
        if is_resealed := is_resealed and "hdac" in name:  # so that the checksum hides no fault
            changed = changed[:-4] + struct.pack("<I", zlib.crc32(changed[:-4]))
        path.write_bytes(changed)
        with suppress(UserError):
            found = tokenizer.load(path)
            assert found.codes.shape == found.header.shape
            assert is_resealed or (
                found.header == expected.header and (found.codes == expected.codes).all()
            )

    fuzz()
    if "hdac" in name:
        path.write_bytes(data[:28] + struct.pack("<Q", 2**62) + data[36:])
        with mock.patch("zlib.crc32", None), pytest.raises(UserError, match=r"header claims 1\.0"):
            tokenizer.load(path)
