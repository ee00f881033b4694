"""Collections as they are published: their tables, their splits, and what is left out of them."""

import csv
import pickle
import re
import shutil
import subprocess
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from codecs_for_tests import white
from helpers import tiny_config
from hypothesis import given
from hypothesis import strategies as st
from listing import files_of, notes_of, read, split_of
from ramps import tree

from harp_dac import register_source
from harp_dac.coding.corpus.names import share_of
from harp_dac.data.audio import ffmpeg
from harp_dac.data.audio.decoding import open_audio, probe
from harp_dac.data.sources.listing import read_collection
from harp_dac.data.sources.readers.rows import Reading
from harp_dac.evaluation.systems.references import find_references
from harp_dac.support import cache
from harp_dac.support.errors import UserError
from harp_dac.training.collection import list_data

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
sentences = st.lists(st.text('ab ",;|', max_size=8).map(str.strip), min_size=1, max_size=8)


def ffmpeg_gives(*words):
    return subprocess.run(["ffmpeg", "-v", "quiet", *words], capture_output=True, check=True).stdout


def texts_of(source):
    return {reference.name: reference.text for reference in find_references(str(source))[0]}


@given(sentences, st.booleans())
def test_a_table_without_escapes_keeps_every_row(tmp_path_factory, texts, is_path_first):
    rows = [("path", "sentence"), *((f"{n}.wav", text) for n, text in enumerate(texts))]
    table = tmp_path_factory.mktemp("table") / "a.tsv"
    table.write_text("".join("\t".join(row[:: 1 if is_path_first else -1]) + "\n" for row in rows))
    assert list(files_of(table)) == [name for name, _ in rows[1:]]


@given(st.lists(st.text('ab ",\n', max_size=9), min_size=1, max_size=6), st.booleans())
def test_a_table_that_csv_wrote_keeps_its_line_breaks(tmp_path_factory, texts, is_path_first):
    rows = [("path", "text"), *((f"{n},a.wav", text) for n, text in enumerate(texts))]
    table = tmp_path_factory.mktemp("table") / "a.csv"
    with table.open("w", newline="") as file:
        csv.writer(file).writerows(row[:: 1 if is_path_first else -1] for row in rows)
    found = [(name, labels.get("text", "")) for name, labels in files_of(table).rows()]
    assert found == [(name, text.strip()) for name, text in rows[1:]]


def test_two_stray_marks_swallow_nothing(here):
    texts = ['"Go on,', "then.", 'Stop."', '"No," he said.', "x" * 100000]
    names = tree(Path("."), [f"{n}.wav" for n in range(5)])
    Path("a.tsv").write_text("path\ttext\n" + "".join(map("{}\t{}\n".format, names, texts)))
    assert list(texts_of("a.tsv").values()) == texts
    for rows, cause in (slice(3), "swallows the next row"), (slice(3, 4), "expected after"):
        Path("a.csv").write_text("path;text\n" + "".join(map("{};{}\n".format, names, texts[rows])))
        with pytest.raises(UserError, match=f"not valid CSV.*{cause}"):
            texts_of("a.csv")


def test_a_spreadsheets_quotation_marks_between_tabs_are_no_text(here):
    names, texts = tree(Path("."), ["a.wav", "b.wav"]), ['"No," he said.', "Yes, he said."]
    with open("a.tsv", "w", newline="") as file:
        writer = csv.writer(file, delimiter="\t", quoting=csv.QUOTE_ALL)
        writer.writerows([("path", "text"), *zip(names, texts, strict=True)])
    assert list(texts_of("a.tsv").values()) == texts


@pytest.mark.parametrize(
    "line",
    [
        "wavs/{0}.wav|{1}",
        "wavs/{0}.wav|p7|{1}",
        "wavs/{0}.wav|{1}|7",
        "wavs/{0}.wav|7|{1}|",
        "{0}|Raw|{1}",
        "{0}.wav|{1}",
    ],
)
@pytest.mark.parametrize("has_header", [False, True])
def test_lines_of_path_and_text(tmp_path, line, has_header):
    names = ["text" if field == "{1}" else f"c{n}" for n, field in enumerate(line.split("|"))]
    header = has_header * ("|".join(["audio_file", *names[1:]]) + "\n")
    texts = {"a b": '"The road, path, and hill', "c": "/ or 12, then."}
    tree(tmp_path, [f"wavs/{name}.wav" for name in texts])
    (tmp_path / "list.txt").write_text(
        header + "\n".join(line.format(*row) for row in texts.items())
    )
    assert texts_of(tmp_path / "list.txt") == {f"{name}.wav": text for name, text in texts.items()}


def common_voice(folder):
    clips = tree(folder, [f"clips/{n}.wav" for n in range(10)])
    tables = {"train": range(2), "dev": [2], "test": [3, 4], "validated": range(9)}
    for table, numbers in tables.items():
        rows = "".join(f'x\t{n}.wav\t"Clip {n}\n' for n in numbers)
        (folder / f"{table}.tsv").write_text(f"client_id\tpath\tsentence\n{rows}")
    return clips


@pytest.mark.parametrize("source", ["{}", "{}/v1/en", "{}/v1/en/clips", "common_voice:{}/v1/en"])
def test_common_voices_tables_decide_its_split(tmp_path, source):
    clips = common_voice(tmp_path / "v1/en")
    source = source.format(tmp_path)
    assert split_of(source) == [clips[:2], clips[2:3]]
    assert re.search(r"2 by the list \S+/test\.tsv.*5 as they are missing from", notes_of(source))
    assert list(texts_of(source).values()) == [*(f'"Clip {n}' for n in range(9)), None]


def test_common_voice_as_a_domain_and_as_one_table(tmp_path):
    clips = common_voice(tmp_path)
    domains = list_data(tiny_config(keys={"build_dataset.folders": {"a": [str(tmp_path)]}})).domains
    assert [list(domains[scope][0][0]) for scope in domains] == [clips[:2], clips[2:3]]
    assert list(files_of(str(tmp_path / "test.tsv"))) == clips[3:5]
    assert split_of(tmp_path / "validated.tsv") == [clips[:2] + clips[5:9], clips[2:3]]


def test_lists_that_are_named_for_splits_divide_their_folder(tmp_path):
    files = tree(tmp_path, [f"wavs/{n}.wav" for n in range(5)])
    for split, numbers in {"train": [0, 1], "val": [2], "test": [3]}.items():
        rows = "".join(f"wavs/{n}.wav|Words.\n" for n in numbers)
        (tmp_path / f"ljs_{split}_filelist.txt").write_text(rows)
    (tmp_path / "train_labels.csv").write_text("id,label\n1,dog\n")
    assert split_of(str(tmp_path)) == [files[:2], files[2:3]]
    assert "1 as they are missing from" in notes_of(tmp_path)


def test_a_folder_called_train_may_not_push_out_most_of_the_audio(tmp_path):
    tree(tmp_path, ["Train/1.wav", "Train/2.wav", "A/1.wav", "loose.wav"])
    assert f"2 as they lie beside {tmp_path}/Train" in notes_of(tmp_path)
    for name in ("more.zip", "downloads/rest.zip"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert "more.zip: left out, with " in notes_of(tmp_path)
    tree(tmp_path, ["B/1.wav"])
    with pytest.raises(UserError, match=r"most of its audio .*3 files.* pattern '(.*)'") as refusal:
        list_data(tiny_config(data=tmp_path))
    assert sum(map(len, split_of(str(refusal.value).split("'")[1]))) == 5
    assert list_data(tiny_config(data=tmp_path), resumed=tmp_path / "run").count("train") == 1


def test_what_may_hold_audio_is_counted_and_nothing_else(tmp_path):
    tree(tmp_path, ["a.wav"])
    shutil.copy(tmp_path / "a.wav", tmp_path / "no-extension")
    reported = (
        "b.tar.gz c.tgz d.wav.gz e.tar.zst f.zip g.arrow h.mkv i.pcm j.tfrecord-0-of-2".split()
    )
    for name in [*reported, "list.jsonl.gz", "notes.txt", "LICENSE", "._k.zip"]:
        (tmp_path / name).write_bytes(b"x" * 10**5)
    found = read(str(tmp_path))
    assert len(found.files) == 1
    assert len(found.left_out) == len(found.remarks) - 1 == 7 and not found.reading.skipped
    assert f"Not read: {tmp_path}/list.jsonl.gz." in found.remarks[-1]
    (compressed,) = (note for note in found.remarks if "Decompress" in note)
    assert "and 1 more (0.4 MB)" in compressed
    assert all(name in str(found.remarks) for name in [*reported[4:], "no-extension"])
    assert find_references(str(tmp_path))[1] == found.left_out
    with pytest.raises(UserError, match=r"no audio files found.*ZIP archive"):
        files_of(str(tmp_path / "*.zip"))


@pytest.mark.parametrize("name", ["all.bin", "all.mp3"])
@pytest.mark.parametrize("kind", ["zip", "tar", "pickle", "arrow", "records"])
def test_a_file_that_contains_mp3s_is_not_played_as_one(tmp_path, kind, name):
    import pyarrow.feather

    soundfile.write(tmp_path / "a.mp3", white(90000), 44100)
    mp3, path = (tmp_path / "a.mp3").read_bytes(), tmp_path / name
    if kind == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("a.mp3", mp3)
    elif kind == "tar":
        with tarfile.open(path, "w") as archive:
            archive.add(tmp_path / "a.mp3", "ID3.mp3")
    elif kind == "pickle":
        path.write_bytes(pickle.dumps([mp3]))
    elif kind == "arrow":
        pyarrow.feather.write_feather(pyarrow.table({"a": [mp3]}), path, "uncompressed")
    else:
        path.write_bytes(len(mp3).to_bytes(12, "little") + mp3)
    # With no mark of its own, and an MP3's name, it cannot be told from a captured stream.
    is_read = (kind, name) == ("records", "all.mp3")
    assert probe(str(path)) is None if is_read else "recording" in probe(str(path))
    assert probe(str(shutil.copy(tmp_path / "a.mp3", tmp_path / "plain.bin"))) is None


@needs_ffmpeg
@pytest.mark.parametrize(
    ("name", "options", "kept"),
    [
        ("a.wav", "-c:a pcm_s64le", slice(None)),
        ("a.mp3", "-write_xing 0 -id3v2_version 0", slice(430)),
        ("a.flac", "", slice(30000, None)),
        ("a.aac", "", slice(700)),
    ],
)
def test_what_ffmpeg_can_read_is_read(here, name, options, kept):
    ffmpeg_gives("-f", "lavfi", "-i", "anoisesrc=d=1:a=0.2:seed=1", *options.split(), name)
    Path(name).write_bytes(Path(name).read_bytes()[kept])
    expected = np.frombuffer(ffmpeg_gives("-i", name, "-f", "f32le", "-"), "f4")
    with open_audio(name) as file:
        # FFmpeg's versions differ in how many frames after a broken one they drop.
        count = min(len(expected), 20000)
        assert count and file.frames >= count
        found = file.read(file.frames - count, count)
    np.testing.assert_allclose(found, expected[-count:], atol=1e-5)


@needs_ffmpeg
def test_further_audio_streams_are_mentioned(here):
    ffmpeg_gives("-f", "lavfi", "-i", "sine=d=0.2", *["-map", "0"] * 5, "a.stem.mp4")
    ffmpeg_gives("-f", "lavfi", "-i", "sine=d=0.2", "b.m4a")
    found = read(".")
    assert len(found.files) == 2
    assert found.remarks == ["./a.stem.mp4: left out: all but the first of its 5 audio streams."]


def test_any_error_in_reading_costs_one_file(here, monkeypatch, own_code):
    Path("a.m4a").write_text("no audio")
    monkeypatch.setattr(ffmpeg, "survey", lambda _: {}["s128"])
    assert "KeyError" in probe("a.m4a")

    @register_source("rows")
    class Rows:
        def __len__(self):
            return 2

        def __getitem__(self, index):
            return np.ones(9) * (1 / (1 - index)), 8000

    files = files_of("rows:")
    assert probe(files[0], files.open) is None
    assert "ZeroDivisionError('division by zero') at test_published.py" in probe(
        files[1], files.open
    )


def test_a_list_may_hold_the_names_that_logs_print(tmp_path):
    (wave,) = tree(tmp_path / "set", ["a.wav"])
    with tarfile.open(tmp_path / "set/b.tar", "w") as shard:
        shard.add(wave, "in/1.wav")
    for name in ("b.tar/in/1.wav", "a.wav#t=0.1,0.2", "b.tar/in/1.wav#t=0.1,&c=0"):
        (tmp_path / "set/list.txt").write_text(name)
        (found,) = files_of(str(tmp_path / "set/list.txt"))
        assert found == f"{tmp_path}/set/{name}" and probe(found) is None


def test_a_cache_that_cannot_be_written_gives_one_warning(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HARP_DAC_CACHE", str(tmp_path / "file"))
    monkeypatch.setattr(cache, "_has_warned", [0])
    for key in range(3):
        cache.save(key, {"a": np.zeros(1)})
    assert capsys.readouterr().err.count("Set HARP_DAC_CACHE") == 1


@given(
    st.lists(st.from_regex(r"(\./)?(a/|b/|a/c/)[xy]\.wav(#t=[01],2)?", fullmatch=True), min_size=1),
    st.integers(1, 4),
)
def test_the_shares_of_a_list_have_the_names_that_each_row_has_alone(
    tmp_path_factory, names, count
):
    table = tmp_path_factory.mktemp("list") / "list.txt"

    def outputs(names, count):
        table.write_text("\n".join(names))
        collection = read_collection(str(table), Reading(relative_path=str(table.parent)))
        return {
            item.relative for job in range(count) for _, item in share_of(collection, (job, count))
        }

    assert outputs(names, count) == {name.removeprefix("./") for name in names}
    assert outputs(names[:1], 1) == {names[0].removeprefix("./")}
