"""From a corpus with transcripts to a language model's batch, and to latents."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from codecs_for_tests import call, stock, white
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from harp_dac import TokenDataset, Tokenizer, UserError, encode
from harp_dac.coding.formats import packed
from harp_dac.coding.formats.tokens import Header, Tokens

TEXTS = {"a": 'She said "no", twice', "b": "=Grüße, 世界", "c": None}
LISTS = {
    "list.csv": 'path,id,text,speaker\nb.wav,u2,"=Grüße, 世界",7\n'
    'a.wav,u1,"She said ""no"", twice",x\nc.wav,,,\n',
    "list.jsonl": "\n".join(
        map(
            json.dumps,
            [
                {"audio_filepath": "a.wav", "id": "u1", "text": TEXTS["a"], "speaker": "x"},
                {"audio_filepath": "b.wav", "key": "u2", "text": TEXTS["b"], "speaker_id": 7},
                {"audio_filepath": "c.wav"},
            ],
        )
    ),
    "wav.scp": "u1 a.wav\nu2 b.wav\nu3 c.wav\n",
}


@pytest.fixture
def corpus(tmp_path):
    folder = tmp_path / "in"
    folder.mkdir()
    for seed, name in enumerate(TEXTS):
        soundfile.write(folder / f"{name}.wav", white(640 * (seed + 1), seed=seed), 44100, "FLOAT")
    beside = {"text": f"u1 {TEXTS['a']}\nu2 {TEXTS['b']}\n", "utt2spk": "u1 x\nu2 7\n"}
    for name, text in (LISTS | beside).items():
        (folder / name).write_text(text, "utf-8")
    return folder


@pytest.mark.parametrize("kind", ["packed", "npy"])
@pytest.mark.parametrize("listed", LISTS)
def test_a_batch_has_the_stock_models_codes_and_the_lists_labels(
    models, corpus, tmp_path, kind, listed
):
    model, weights = models[0]
    for shard in ("1/2", "2/2"):
        more = "--format", kind, "--keep_level", "--shard", shard
        call(encode, corpus / listed, weights, tmp_path / "t", *more)
    data = pickle.loads(pickle.dumps(TokenDataset(tmp_path / "t", tier=2, pad=-1)))
    (batch,) = DataLoader(data, 3, collate_fn=data.collate)
    assert batch["text"] == list(TEXTS.values()) and batch["speaker"] == ["x", "7", None]
    assert batch["key"][:2] == ["u1", "u2"] and batch["lengths"].tolist() == [10, 20, 30]
    for seed, codes in enumerate(batch["codes"].numpy()):
        expected = stock(model, white(640 * (seed + 1), seed=seed))[0][:5]
        np.testing.assert_array_equal(codes[:, : expected.shape[1]], expected)
        assert (codes[:, expected.shape[1] :] == -1).all()


@pytest.mark.parametrize("kind", ["packed", "npy"])
def test_a_folder_without_labels_opens_and_gains_them_without_being_coded_again(
    weights, corpus, tmp_path, kind, capsys
):
    call(encode, corpus / "*.wav", weights, tmp_path / "t", "--format", kind)
    if kind == "packed":  # Earlier releases kept no index of these.
        (tmp_path / "t/index.jsonl").unlink()
        record = tmp_path / "t/.encode.json"
        record.write_text(record.read_text().replace(', "indexed": true', ""))
    assert [item["text"] for item in TokenDataset(tmp_path / "t", tier=1)] == [None] * 3
    for source in ("list.csv", "*.wav"):
        call(encode, corpus / source, weights, tmp_path / "t", "--format", kind)
        assert "Wrote 0 file(s)" in capsys.readouterr().out.splitlines()[-1]
        assert [item["text"] for item in TokenDataset(tmp_path / "t")] == list(TEXTS.values())
    assert len((tmp_path / "t/index.jsonl").read_text().splitlines()) == 3


def test_opening_reads_no_token_file_and_finds_the_index_above_or_below(weights, corpus, tmp_path):
    (corpus / "sub").mkdir()
    (corpus / "b.wav").rename(corpus / "sub/b.wav")
    (corpus / "list.txt").write_text("a.wav|first\nsub/b.wav|second\n")
    call(encode, corpus / "list.txt", weights, tmp_path / "all/one")
    shutil.copytree(tmp_path / "all/one", tmp_path / "all/one-more")
    (tmp_path / "all/one/a.wav.hdac").write_bytes(b"damaged")
    data = TokenDataset(tmp_path / "all")
    texts = {str(Path(data[n]["path"]).relative_to(tmp_path)): data[n]["text"] for n in (0, 1, -1)}
    assert texts == {
        "all/one-more/a.wav.hdac": "first",
        "all/one-more/sub/b.wav.hdac": "second",
        "all/one/sub/b.wav.hdac": "second",
    }
    assert TokenDataset(tmp_path / "all/one/sub")[0]["text"] == "second"
    with pytest.raises(UserError, match=r"one/a\.wav\.hdac: not a packed"):
        data[2]


@settings(max_examples=15)
@given(st.integers(1, 2600), st.integers(1, 1500), st.sampled_from([2, 1000, 1024]))
def test_a_crop_is_a_piece_of_the_whole(tmp_path_factory, frames, crop, size):
    folder = tmp_path_factory.mktemp("tokens")
    codes = np.random.default_rng(frames).integers(size, size=(2, 3, frames))
    header = Header(8000, frames * 4, (1.0, 1.0), 3, 8000, 4, size, (1, 3), "ab" * 16)
    packed.write_packed(folder / "a.hdac", Tokens(header, codes).stream())
    np.save(folder / "b.npy", codes)
    torch.manual_seed(crop)
    for item in TokenDataset(folder, crop_frames=crop, all_channels=True):
        assert item["codes"].shape == (2, 3, min(crop, frames))
        np.testing.assert_array_equal(item["codes"], codes[..., item["start"] :][..., :crop])


def test_crops_reach_every_place(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(5)[None])
    data = TokenDataset(tmp_path, crop_frames=3)
    torch.manual_seed(0)
    assert {int(data[0]["codes"][0, 0]) for _ in range(40)} == {0, 1, 2}


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"tier": 1}, r"a\.npy: no index\.jsonl gives its tiers"),
        ({"n_quantizers": 3}, r"a\.npy: it holds 2 codebooks"),
        ({"crop_frames": 0}, "crop_frames must be a whole number"),
        ({"tier": 1, "n_quantizers": 1}, "not both"),
        ({}, r"a\.npy holds fewer codebooks"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, arguments, message):
    np.save(tmp_path / "a.npy", np.zeros((2, 4), int))
    np.save(tmp_path / "b.npy", np.zeros((3, 4), int))
    with pytest.raises(UserError, match=message):
        data = TokenDataset(tmp_path, **arguments)
        data.collate([data[0], data[1]])


def test_mono_codes_the_mean_of_the_channels_unless_they_cancel(models, tmp_path):
    model, weights = models[0]
    left, right = white(2, 30000)
    (tmp_path / "in").mkdir()
    for name, pair in {"a": [left, right], "b": [left, -left]}.items():
        soundfile.write(tmp_path / f"in/{name}.wav", np.stack(pair, 1), 44100, "FLOAT")
    more = "--keep_level", "--chunk_seconds", 0.3
    call(encode, tmp_path / "in", weights, tmp_path / "mono", "--mono", *more)
    data = TokenDataset(tmp_path / "mono", all_channels=True)
    for item, samples in zip(data, [(left + right) / 2, left], strict=True):
        # Chunks change the rounding, which can decide a code.
        assert len(item["codes"]) == 1
        assert (item["codes"].numpy() == stock(model, samples)[0]).mean() > 0.999

    call(encode, tmp_path / "in", weights, tmp_path / "both", *more)
    with pytest.raises(UserError, match="several channels"):
        TokenDataset(tmp_path / "both")
    second = TokenDataset(tmp_path / "both", channel=1)[0]["codes"]
    assert (second.numpy() == stock(model, right)[0]).mean() > 0.999
    for folder, flags in [("mono", []), ("both", ["--mono"])]:
        with pytest.raises(UserError, match="other --mono"):
            call(encode, tmp_path / "in", weights, tmp_path / folder, *flags, *more)


@pytest.mark.parametrize("which", [0, 1])
@torch.no_grad()
def test_the_latents_are_the_stock_models_whatever_the_chunks(models, which):
    model, weights = models[which]
    codec, audio = Tokenizer(weights, chunk_seconds=0.2), white(2, 20001)
    continuous = model.encoder(model.preprocess(torch.from_numpy(audio)[:, None], None))
    quantized, codes, *_ = model.quantizer(continuous, 5)
    found = codec.latents(audio, keep_level=True)
    np.testing.assert_allclose(found, continuous, atol=1e-4 * float(continuous.abs().max()))
    np.testing.assert_array_equal(codec.quantize(continuous)[:, :5], codes)
    np.testing.assert_allclose(codec.embed(codes), quantized, atol=1e-5)
    tokens = codec.encode(audio, 22050)
    np.testing.assert_array_equal(codec.quantize(codec.latents(audio, 22050)), tokens.codes)
    np.testing.assert_array_equal(codec.embed(tokens, tier=1), codec.embed(tokens.codes[:, :3]))


def test_a_padded_batch_gives_what_single_calls_give_whatever_its_padding(weights):
    codec, lengths = Tokenizer(weights), torch.tensor([1000, 65, 930])
    audio = torch.from_numpy(white(3, 1000))
    audio[torch.arange(1000) >= lengths[:, None]] = torch.nan
    singles = [codec.encode(row[:length]) for row, length in zip(audio, lengths, strict=True)]
    for found, single in zip(codec.encode(audio, lengths=lengths), singles, strict=True):
        assert found.header == single.header and np.array_equal(found.codes, single.codes)
    latents = codec.latents(audio[:, None], lengths=lengths.tolist())
    np.testing.assert_array_equal(latents[1], codec.latents(audio[1, :65]))

    frames = [single.codes.shape[2] for single in singles]
    codes = np.full((3, 9, 16), -100)
    for row, single, count in zip(codes, singles, frames, strict=True):
        row[:, :count] = single.codes[0]
    for method in (codec.decode, codec.embed):
        for found, single in zip(method(codes, lengths=frames), singles, strict=True):
            np.testing.assert_allclose(found, method(single.codes), atol=1e-5)
    for wrong in ([16, 2], [17, 1, 1], [0, 1, 1], [1.5, 1, 1]):
        with pytest.raises(UserError, match="lengths"):
            codec.decode(codes, lengths=wrong)
    with pytest.raises(UserError, match=r"latents: give \[channels, 8, frames\]"):
        codec.quantize(np.zeros((3, 4), "f4"))
