"""Parquet tables of audio, as `datasets` and pyarrow write them."""

import io
import os
import re
import shutil
import sys
from contextlib import nullcontext

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile
from codecs_for_tests import call, lively_dac, saved
from helpers import tiny_config
from listing import files_of, notes_of, read, split_of

from harp_dac import Tokenizer, encode
from harp_dac.data.audio import parquet
from harp_dac.data.audio.base import reading_excerpts
from harp_dac.data.audio.decoding import open_audio, open_bytes, probe
from harp_dac.evaluation.systems.references import find_references
from harp_dac.support.errors import UserError
from harp_dac.training.collection import list_data


def clip(seed, length=50000):
    """16-bit noise with a silent stretch, so that Snappy finds something to compress."""
    samples = np.random.default_rng(seed).integers(-9000, 9000, length + seed).astype("i2")
    samples[length // 3 : length // 2] = 0
    return samples


def stored(samples, kind="WAV"):
    file = io.BytesIO()
    soundfile.write(file, samples, 16000, format=kind)
    return file.getvalue()


def write(path, values, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    audio = [value and {"bytes": value, "path": None} for value in values]
    pq.write_table(pa.table({"n": range(len(values)), "audio": audio}), path, **options)
    return str(path)


def samples_of(name):
    with open_audio(name) as file:
        return (file.read(0, file.frames) * 2**15).astype("i2")


def bytes_of(name):
    with open_bytes(name) as data:
        return data.read(0, data.size)


@pytest.mark.parametrize("codec", ["none", "snappy", "zstd", "gzip", "lz4"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"row_group_size": 3, "use_dictionary": False},
        {"data_page_version": "2.0", "use_dictionary": False, "write_batch_size": 2},
        {"dictionary_pagesize_limit": 10**5, "write_batch_size": 1, "data_page_size": 10**5},
        {"use_dictionary": False, "column_encoding": {"audio.bytes": "DELTA_BYTE_ARRAY"}},
    ],
    ids=["dictionary", "groups", "version 2", "dictionary and pages", "prefixes"],
)
def test_every_row_has_the_bytes_that_were_written(tmp_path, codec, options):
    values = [stored(clip(n), "FLAC" if n % 3 else "WAV") for n in (0, 1, 2, 1, 3, 4, 0)]
    values.insert(4, None)
    files = files_of(write(tmp_path / "a.parquet", values, compression=codec, **options))
    for row in (7, 0, 5, 3, 1, 6, 2):
        assert bytes_of(files[row]) == values[row]
        with reading_excerpts():
            assert bytes_of(files[row]) == values[row]
    assert probe(files[4]) == "the row holds no audio file"
    assert np.array_equal(samples_of(files[2]), clip(2))


def test_an_excerpt_reads_little_of_its_row_group(tmp_path, monkeypatch):
    table = write(tmp_path / "a.parquet", [stored(clip(n, 400000)) for n in range(10)])
    with reading_excerpts():
        probe(f"{table}/000000")
    sizes = []
    monkeypatch.setattr(os, "pread", lambda *a, read=os.pread: sizes.append(a[1]) or read(*a))
    monkeypatch.setattr(parquet, "_unpack", None)
    with open_audio(f"{table}/000006") as file:
        assert np.array_equal(file.read(300000, 16000) * 2**15, clip(6, 400000)[300000:316000])
    assert sum(sizes) < 5 * 2**16 < os.path.getsize(table) / 10


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    """A dataset in the layout of the Hugging Face Hub, which `datasets` itself has written."""
    import datasets

    folder = tmp_path_factory.mktemp("dataset")
    features = {"photo": datasets.Image(decode=False), "recording": datasets.Audio(decode=False)}
    features |= {"sentence": datasets.Value("string"), "speaker_id": datasets.Value("int64")}
    for split, seeds in {
        "train": range(6),
        "validation": [6, 7],
        "test": [8],
        "other": [9],
    }.items():
        audio = [{"bytes": stored(clip(n, 900), "FLAC"), "path": f"u{n}.flac"} for n in seeds]
        columns = {"photo": [{"bytes": b"x", "path": None}] * len(seeds), "recording": audio}
        columns |= {"sentence": [f"Clip {n}." for n in seeds], "speaker_id": list(seeds)}
        table = datasets.Dataset.from_dict(columns).cast(datasets.Features(features))
        (folder / "data").mkdir(exist_ok=True)
        table.to_parquet(folder / f"data/{split}-00000-of-00001.parquet", batch_size=4)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("prefix", ["", "parquet:"])
def test_a_dataset_has_its_splits_and_its_text(dataset, prefix):
    train, val = split_of(f"{prefix}{dataset}")
    assert [len(samples_of(name)) - 900 for name in (*train, *val)] == list(range(8))
    assert re.search("For testing.* 1 of 10 .*/test-0.*In no split.* 1 of 10", notes_of(dataset))
    references = find_references(f"{prefix}{dataset}/data/validation-00000-of-00001.parquet")[0]
    assert [(r.key, r.transcript()) for r in references] == [("u6", "Clip 6."), ("u7", "Clip 7.")]

    config = tiny_config(keys={"build_dataset.folders": {"speech": [str(dataset)]}})
    assert [list_data(config).count(scope) for scope in ("train", "val")] == [6, 2]


def test_rows_are_encoded_as_their_files_would_be(tmp_path, capsys):
    write(tmp_path / "in/a.parquet", [stored(clip(n, 900)) for n in range(3)])
    weights = saved(lively_dac(), tmp_path / "w.pth")
    for _ in range(2):
        call(encode, tmp_path / "in", weights, tmp_path / "t")
    assert "Wrote 0 file(s)" in capsys.readouterr().out
    codec = Tokenizer(weights, "cpu")
    found = codec.load(tmp_path / "t/a.parquet/000002.hdac").codes
    assert np.array_equal(found, codec.encode(clip(2, 900), 16000).codes)


def test_a_table_that_cannot_be_read_costs_only_itself_and_is_named(tmp_path):
    good = write(tmp_path / "good.parquet", [stored(clip(0))])
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "good.parquet").read_bytes()[:999])
    pq.write_table(pa.table({"audio": [{"array": [0.1], "rate": 8}]}), tmp_path / "arrays.parquet")
    pq.write_table(pa.table({"file_name": ["a.wav"]}), tmp_path / "metadata.parquet")
    found = read(str(tmp_path))
    assert list(found.files) == [f"{good}/000000"]
    assert [os.path.basename(entry.path) for entry in found.reading.skipped] == ["cut.parquet"]
    assert [os.path.basename(entry.path) for entry in found.left_out] == ["arrays.parquet"]
    assert "Parquet table" in probe(good) and "no such row" in probe(f"{good}/000001")


def test_rows_that_hold_only_paths_lead_to_those_files(tmp_path):
    soundfile.write(tmp_path / "a.wav", clip(0), 16000)
    kind = pa.struct({"bytes": pa.binary(), "path": pa.string()})
    pq.write_table(pa.table({"audio": pa.array([{"path": "a.wav"}], kind)}), tmp_path / "t.pq")
    assert list(files_of(str(tmp_path / "t.pq"))) == [str(tmp_path / "a.wav")]


@pytest.mark.parametrize("place", [".", "data"])
def test_tables_that_hold_only_paths_still_state_the_split(tmp_path, place):
    (tmp_path / place).mkdir(exist_ok=True)
    kind = pa.struct({"bytes": pa.binary(), "path": pa.string()})
    paths = [str(tmp_path / f"{n}.wav") for n in range(3)]
    for path, role in zip(paths, ("train", "validation", "test"), strict=True):
        soundfile.write(path, clip(0), 16000)
        table = pa.table({"audio": pa.array([{"path": path}], kind)})
        pq.write_table(table, tmp_path / place / f"{role}-00000-of-00001.parquet")
    assert list(map(list, split_of(str(tmp_path)))) == [paths[:1], paths[1:2]]


def test_without_pyarrow_the_error_says_what_to_install(tmp_path, monkeypatch):
    write(tmp_path / "a.parquet", [stored(clip(0))])
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(UserError, match="pip install pyarrow"):
        files_of(str(tmp_path))


def test_only_training_unpacks_to_the_cache_and_only_if_there_is_room(tmp_path, monkeypatch):
    monkeypatch.setenv("HARP_DAC_CACHE", str(tmp_path / "cache"))
    values = [stored(clip(n)) for n in range(4)]
    table = write(tmp_path / "a.parquet", values, compression="zstd")
    assert bytes_of(f"{table}/000003") == values[3] and not (tmp_path / "cache").exists()
    usage = shutil.disk_usage(tmp_path)._replace(free=sum(map(len, values)) - 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(UserError, match=r"unpacks 0\.4 MB .* HARP_DAC_CACHE"):
        list_data(tiny_config(data=table))
    with reading_excerpts():
        probe(f"{table}/000000")
    assert list_data(tiny_config(data=table)).count("train") == 3


@pytest.mark.parametrize("is_training", [False, True])
def test_a_page_that_fails_its_checksum_costs_only_its_row_group(tmp_path, is_training):
    values = [stored(clip(n)) for n in range(4)]
    path = tmp_path / "a.parquet"
    table = write(path, values, compression="none", row_group_size=2, write_page_checksum=True)
    whole = path.read_bytes()
    path.write_bytes(whole[:2000] + bytes(512) + whole[2512:])
    with reading_excerpts() if is_training else nullcontext():
        assert all("checksum" in probe(f"{table}/{row:06d}") for row in (0, 1))
        assert [bytes_of(f"{table}/{row:06d}") for row in (2, 3)] == values[2:]


def test_of_two_audio_columns_the_user_chooses_one(tmp_path):
    columns = {"prompt_audio": [stored(clip(1))], "target_audio": [stored(clip(2))]}
    pq.write_table(pa.table(columns | {"Text": ["said"], "phonemes": [[1, 2]]}), tmp_path / "a.pq")
    with pytest.raises(
        UserError, match=r"prompt_audio and target_audio each hold audio.*--columns"
    ):
        files_of(tmp_path / "a.pq")
    for seed, column in enumerate(columns, 1):
        (row,) = files_of(tmp_path / "a.pq", audio=column).rows()
        assert np.array_equal(samples_of(row.name), clip(seed))
        assert row.labels == {"text": "said", "phonemes": [1, 2]}


@pytest.mark.parametrize(("start", "end", "length"), [(1, 2, 16000), (70, 73.125, 50000)])
def test_times_select_a_span_unless_the_clip_is_already_that_span(tmp_path, start, end, length):
    columns = {"audio": [stored(clip(0))], "begin_time": [start], "end_time": [end]}
    pq.write_table(pa.table(columns), tmp_path / "a.pq")
    assert len(samples_of(files_of(tmp_path / "a.pq")[0])) == length


def test_a_pattern_keeps_the_tables_splits_and_several_configs_are_refused(tmp_path):
    for config in ("clean", "all"):
        for seed, split in enumerate(("train", "validation", "test")):
            write(tmp_path / f"{config}/{split}-00000.parquet", [stored(clip(seed))])
    assert list(map(len, split_of(tmp_path / "all/*.parquet"))) == [1, 1]
    with pytest.raises(UserError, match=f"several configs.*{tmp_path}/all, {tmp_path}/clean"):
        split_of(tmp_path)


def test_a_table_whose_head_is_zeroed_is_called_damaged(tmp_path):
    table = write(tmp_path / "a.parquet", [stored(clip(0))])
    with open(table, "r+b") as file:
        file.write(bytes(512))
    with pytest.raises(UserError, match="the Parquet table is damaged"):
        files_of(table)
