"""The `encode` and `decode` commands over a collection: repeated, divided and in parallel."""

import csv
import json
import os
import re
import tracemalloc

import awkward
import numpy as np
import pytest
import soundfile
from audiotools import AudioSignal
from codecs_for_tests import call, white
from helpers import run

from harp_dac import Tokenizer, decode, encode
from harp_dac.coding.corpus.workers import Workers
from harp_dac.data.sources import filelist
from harp_dac.support.errors import UserError


def names_in(folder):
    return sorted(str(p.relative_to(folder)) for p in folder.rglob("[!.]*") if p.is_file())


@pytest.mark.parametrize("kind", ["packed", "npy"])
def test_a_collection_comes_back_with_its_tree_lengths_rates_and_channels(models, tmp_path, kind):
    shapes = {"a.wav": (1, 1, 96000), "a.flac": (30011, 2, 48000), "b/é c.AIFF": (700, 3, 8000)}
    shapes["b/silence.wav"] = (9000, 1, 44100)
    (tmp_path / "in/b").mkdir(parents=True)
    for name, (length, channels, rate) in shapes.items():
        soundfile.write(tmp_path / "in" / name, white(length, channels) * ("sil" not in name), rate)
    (tmp_path / "in/bad.wav").write_text("no audio")
    weights, more = models[1][1], ["--chunk_seconds", 0.3]
    with pytest.raises(UserError, match=r"1 input.* failed"):
        call(encode, tmp_path / "in", weights, tmp_path / "t", "--format", kind, "--tier", 2, *more)
    with (tmp_path / "t/problems.csv").open() as table:
        assert [os.path.basename(row["file"]) for row in csv.DictReader(table)] == ["bad.wav"]
    call(decode, tmp_path / "t", weights, tmp_path / "out", *more)
    outputs = ["a.wav", "a.flac.wav", "b/é c.AIFF.wav", "b/silence.wav"]
    assert names_in(tmp_path / "out") == sorted(outputs)
    tokenizer = Tokenizer(weights)
    for (name, shape), output in zip(shapes.items(), outputs, strict=True):
        audio, rate = soundfile.read(tmp_path / "out" / output, always_2d=True)
        tokens = tokenizer.encode(tmp_path / "in" / name, n_quantizers=5)
        assert (*audio.shape, rate) == shape
        np.testing.assert_allclose(audio.T, tokenizer.decode(tokens), atol=1e-5)
        if kind == "npy":
            np.testing.assert_array_equal(np.load(tmp_path / f"t/{name}.npy"), tokens.codes)


def test_a_repeated_command_and_a_job_array_do_only_what_is_missing(weights, tmp_path, capsys):
    for index in range(5):
        awkward.write(tmp_path / f"in/{index}.wav", white(900))

    def written(*more):
        call(encode, tmp_path / "in", weights, tmp_path / "t", "--format", "npy", *more)
        return int(re.search(r"Wrote (\d+)", capsys.readouterr().out)[1])

    assert [written("--shard", "1/2"), written("--shard", "2/2"), written()] == [2, 3, 0]
    index = tmp_path / "t/index.jsonl"
    index.write_bytes(index.read_bytes()[:-30])  # 4.wav's row
    (tmp_path / "t/0.wav.npy").unlink()
    os.utime(tmp_path / "t/1.wav.npy", (0, 0))  # its source has changed since
    assert written() == 3
    assert [json.loads(line)["path"] for line in index.read_text().splitlines()] == [
        f"{n}.wav.npy" for n in range(5)
    ]
    with pytest.raises(UserError, match="made with other --tier"):
        written("--tier", 1)
    original = (tmp_path / "in/0.wav").read_bytes()
    with pytest.raises(UserError, match="5 input"):
        call(decode, tmp_path / "t", weights, tmp_path / "in")
    assert (tmp_path / "in/0.wav").read_bytes() == original


@pytest.mark.slow
def test_two_processes_give_the_same_files_from_a_list_of_segments(weights, tmp_path):
    awkward.write(tmp_path / "a.wav")
    rows = [{"audio_filepath": "a.wav", "offset": n / 2, "duration": 0.1} for n in range(3)]
    (tmp_path / "list").write_text("\n".join(map(json.dumps, rows)))
    call(encode, tmp_path / "list", weights, tmp_path / "one")
    run(
        "harp_dac.encode",
        tmp_path / "list",
        "--weights",
        weights,
        "--output",
        tmp_path / "two",
        "--nproc",
        2,
    )
    one, two = (
        {p.name: p.read_bytes() for p in tmp_path.glob(f"{n}/*.hdac")} for n in ("one", "two")
    )
    assert one == two and len(set(one.values())) == 3


def test_an_array_whose_row_is_missing_is_not_taken_for_a_bare_one(weights, tmp_path):
    awkward.write(tmp_path / "in/a.wav", white(900))
    call(encode, tmp_path / "in", weights, tmp_path / "t", "--format", "npy")
    expected = Tokenizer(weights).load(tmp_path / "t/a.wav.npy")
    for name in ("index.jsonl", ".origins.jsonl"):
        (tmp_path / "t" / name).unlink()
    with pytest.raises(UserError, match="Run encode again"):
        Tokenizer(weights).load(tmp_path / "t/a.wav.npy")
    np.save(tmp_path / "t/edited.npy", expected.codes)
    assert Tokenizer(weights).load(tmp_path / "t/edited.npy").header.gains == (1,)
    call(encode, tmp_path / "in", weights, tmp_path / "t", "--format", "npy")
    assert Tokenizer(weights).load(tmp_path / "t/a.wav.npy").header == expected.header


@pytest.mark.parametrize("output", ["packed/a.wav.hdac", "npy/a.wav.npy", "back/a.wav"])
def test_an_output_that_a_power_cut_has_spoilt_is_made_again(weights, tmp_path, output):
    awkward.write(tmp_path / "in/a.wav", white(9000))

    def make():
        for kind in ("packed", "npy"):
            call(encode, tmp_path / "in", weights, tmp_path / kind, "--format", kind)
        call(decode, tmp_path / "packed", weights, tmp_path / "back")
        return (tmp_path / output).read_bytes()

    whole = make()
    flipped = (
        [bytes([whole[0] ^ 1]) + whole[1:], whole[:-30] + bytes(30)] if "back" not in output else []
    )
    for spoilt in (b"", bytes(len(whole)), whole[: len(whole) * 3 // 4], *flipped):
        (tmp_path / output).write_bytes(spoilt)
        again = make()
        assert len(again) == len(whole) and again[-99:] == whole[-99:]


def test_stock_dac_files_are_named_with_their_decoder(models, tmp_path):
    model, weights = models[0]
    (tmp_path / "in").mkdir()
    path = model.compress(AudioSignal(white(1, 30000), 44100)).save(tmp_path / "in/a.dac")
    with pytest.raises(UserError, match="python -m dac decode"):
        Tokenizer(weights).load(path)
    with pytest.raises(UserError, match="python -m dac decode"):
        call(decode, tmp_path / "in", weights, tmp_path / "out")


@pytest.mark.slow
def test_a_job_of_an_array_holds_only_its_share(weights, tmp_path, monkeypatch):
    monkeypatch.setattr(filelist, "_CHUNK_ROWS", 2**8)
    monkeypatch.setattr(Workers, "do", lambda *_: (outcome for outcome in ()))

    def peak(rows):
        names = [f"{'speaker/' * 9}{n}.wav" for n in range(rows)]
        (tmp_path / "list.txt").write_text("".join(f"/{name}\n" for name in names))
        output = tmp_path / str(rows)
        output.mkdir()
        journal = "".join(json.dumps({"path": f"{name}.hdac"}) + "\n" for name in names)
        (output / ".origins.jsonl").write_text(journal)
        tracemalloc.start()
        call(encode, tmp_path / "list.txt", weights, output, "--shard", f"1/{rows // 10}")
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(40000) - peak(20000) < 20000 * 40
