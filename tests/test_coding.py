"""encode, decode and their files, against `model.encode` and `model.decode` on whole signals."""

import csv
import json
import os
import re
import signal
import struct
import subprocess
import sys
import tracemalloc
import zlib
from contextlib import suppress
from unittest import mock

import awkward
import numpy as np
import pytest
import soundfile
from audiotools import AudioSignal
from codecs_for_tests import ODD, call, lively_dac, saved, stock, white
from helpers import ROOT, run, tiny_dac
from hypothesis import given, settings
from hypothesis import strategies as st

from harp_dac import Tokenizer, Tokens, convert, decode, encode
from harp_dac.coding import batching
from harp_dac.coding.corpus import tasks
from harp_dac.coding.formats.packed import read_packed, write_packed
from harp_dac.coding.formats.tokens import Header
from harp_dac.data.sources.items import Item
from harp_dac.support.errors import UserError


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder, both = tmp_path_factory.mktemp("models"), [lively_dac(), lively_dac(**ODD)]
    return [(model, saved(model, folder / f"{n}.pth")) for n, model in enumerate(both)]


@pytest.fixture
def weights(models):
    return models[0][1]


def names_in(folder):
    return sorted(str(p.relative_to(folder)) for p in folder.rglob("[!.]*") if p.is_file())


@settings(max_examples=12)
@given(st.integers(0, 1), st.integers(1, 30000), st.floats(0.1, 1))
def test_codes_and_audio_are_those_of_the_whole_signal(models, which, length, chunk):
    (model, weights), audio = models[which], white(2, length) * np.float32([[1], [0.05]])
    tokenizer = Tokenizer(weights, "cpu", chunk)
    tokens = tokenizer.encode(audio)
    decoded = tokenizer.decode(tokens)
    assert decoded.shape == audio.shape
    for channel, gain in enumerate(tokens.header.gains):
        levelled = (
            AudioSignal(audio[channel], model.sample_rate).normalize(-16).ensure_max_of_audio()
        )
        assert gain == pytest.approx(
            levelled.audio_data[0, 0, 0].item() / audio[channel, 0], rel=0.01
        )
        codes, expected = stock(model, np.float32(gain) * audio[channel])
        np.testing.assert_array_equal(tokens.codes[channel], codes)
        common = min(length, len(expected))
        np.testing.assert_allclose(gain * decoded[channel, :common], expected[:common], atol=1e-5)


@pytest.mark.parametrize("which", [0, 1])
def test_short_clips_share_a_batch_and_keep_their_results(models, which):
    model, weights = models[which]
    codec = Tokenizer(weights, "cpu").codec
    clips = [white(4000)[n:] for n in (0, 90, 333, 500, 3999)]
    with mock.patch.object(batching, "run_whole", side_effect=batching.run_whole) as run_whole:
        codes = codec.encode(clips, 9)
        decodes = codec.decode(codes)
    for clip, own, audio in zip(clips, codes, decodes, strict=True):
        expected_codes, expected = stock(model, clip)
        np.testing.assert_array_equal(own, expected_codes)
        np.testing.assert_allclose(audio[: len(expected)], expected, atol=1e-5)
    assert [len(call.args[1]) for call in run_whole.call_args_list] == [4, 1, 4, 1]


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


def test_a_kill_leaves_no_half_file(tmp_path):
    program = (
        "import os, pathlib\n"
        "from harp_dac.support.outputs import replacing\n"
        "with replacing(pathlib.Path('a')) as file:\n"
        "    file.write(bytes(10**6)), os.kill(os.getpid(), 9)"
    )
    assert (
        subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == -signal.SIGKILL
    )
    assert [path for path in tmp_path.iterdir() if path.suffix != ".partial"] == []


@pytest.mark.slow
def test_memory_does_not_grow_with_a_files_length(models, tmp_path):
    tokenizer, peaks = Tokenizer(models[1][1], "cpu", 2), []
    for seconds in (20, 80):
        path = awkward.write(tmp_path / "a.wav", np.tile(awkward.SOUND, seconds // 2), 16000)
        tracemalloc.start()
        for work, source, target in [
            (tasks.Encoding(None, False), path, tmp_path / "a.hdac"),
            (tasks.Decoding(None), tmp_path / "a.hdac", tmp_path / "b.wav"),
        ]:
            (done,) = tasks.do_tasks(tokenizer, work, [tasks.Task(Item(str(source), ""), target)])
            assert done.problem is None
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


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


def test_the_readmes_three_lines(weights, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    awkward.write(tmp_path / "in.wav", white(999), channels=2)
    (example,) = re.findall(
        r"```python\n(import harp_dac\n.*?)```", (ROOT / "README.md").read_text(), re.DOTALL
    )
    scope = {}
    exec(example.replace("runs/harp44k", weights), scope)
    assert scope["audio"].shape == (2, 999)
