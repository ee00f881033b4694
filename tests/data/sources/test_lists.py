"""File lists in every form: plain, CSV, JSON and Kaldi's."""

import gzip
import json
import os
import subprocess
import sys

import awkward
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from listing import files_of, labels_of, read
from ramps import tree

from harp_dac.data.audio.decoding import open_audio
from harp_dac.data.loader import ExcerptLoader
from harp_dac.support.errors import UserError


def spans(source):
    """Return the part of RAMP that each item of `source` covers, as first sample and length."""
    found = []
    for name in files_of(str(source)):
        with open_audio(name) as file:
            first_sample = round(file.read(0, 1)[0] * 2**15)
            found.append((first_sample, len(file.read(0, 10**6))))
    return sorted(found)


def rows(*objects):
    """Return `objects` as JSON Lines."""
    return "".join(json.dumps(row) + "\n" for row in objects)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a.wav\nsub/b c.wav\n", [(0, 24000)] * 2),
        (rows({"path": "a.wav", "duration": 1.0, "sample_rate": 8000}), [(0, 24000)]),
        (
            rows(
                {"audio_filepath": "a.wav", "offset": 1, "duration": 1.5, "text": "x"},
                {"audio_filepath": "a.wav", "duration": 0.5},
                {"audio_filename": "a.wav", "offset": 2.5, "duration": 0.6},
            ),
            [(0, 4000), (8000, 12000), (20000, 4000)],
        ),
        ("one a.wav\ntwo\tsub/b c.wav\n", [(0, 24000)] * 2),
    ],
)
def test_a_list_is_known_by_its_content(tmp_path, text, expected, zipped):
    tree(tmp_path, ["a.wav", "sub/b c.wav"])
    (tmp_path / "any name").write_bytes(gzip.compress(text.encode()) if zipped else text.encode())
    assert spans(tmp_path / "any name") == expected


ENTRIES = [{"path": "a.wav"}, {"audio_filepath": "a.wav", "offset": 1, "duration": 1}]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize(
    "text",
    [
        json.dumps(ENTRIES),
        json.dumps(ENTRIES, indent=2),
        json.dumps(["a.wav", ENTRIES[1]], indent=2),
        json.dumps([ENTRIES[0] | {"text": "x" * 2**20}, ENTRIES[1]]),
        "".join(json.dumps(entry, indent=2) + "\n" for entry in ENTRIES),
        f"```json\n{json.dumps(ENTRIES, indent=2)}\n```\n",
        f"# made today\n\n// by hand\n{rows(*ENTRIES)}# end\n",
        f"```jsonl\r\n{rows(*ENTRIES)}```",
        '{"path": "a.wav", "text": "\x07\t"}\n' + rows(ENTRIES[1]),
    ],
    ids=[
        "array",
        "indented",
        "with a plain path",
        "long line",
        "jq",
        "fenced array",
        "comments",
        "fenced lines",
        "control characters",
    ],
)
def test_json_manifests_as_programs_and_people_write_them(tmp_path, text, encoding):
    tree(tmp_path, ["a.wav"])
    (tmp_path / "list.json").write_bytes(text.encode(encoding))
    assert spans(tmp_path / "list.json") == [(0, 24000), (8000, 8000)]


@given(st.text(st.characters(max_codepoint=31), min_size=1, max_size=8))
def test_control_characters_in_a_cell_leave_a_csv_a_list(tmp_path_factory, cell):
    folder = tmp_path_factory.mktemp("list")
    paths = tree(folder, ["a.wav", "b.wav"])
    (folder / "list.csv").write_bytes(f'title,path\n"{cell}",a.wav\nplain,b.wav\n'.encode())
    assert list(files_of(str(folder / "list.csv"))) == paths


@pytest.mark.parametrize("text", ["[live] a.wav\n", "# mine\n```\nkey [live] a.wav\n```\n"])
def test_brackets_and_comments_do_not_make_a_list_json(tmp_path, text):
    paths = tree(tmp_path, ["[live] a.wav"])
    (tmp_path / "list").write_text(text)
    assert (
        list((found := read(str(tmp_path / "list"))).files) == paths and not found.reading.skipped
    )


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "NIST", "MP3", "OGG"])
def test_audio_under_any_name_is_no_list(tmp_path, kind):
    path = awkward.write(tmp_path / "recording.txt", format=kind)
    assert list(files_of(str(path))) == [str(path)]


def test_kaldis_segments_are_kept_to_and_its_commands_never_run(tmp_path):
    tree(tmp_path, ["audio/a.wav"])
    folder = tmp_path / "data/train"
    folder.mkdir(parents=True)
    (folder / "wav.scp").write_text(f"r1 audio/a.wav\nr2 touch {tmp_path}/ran |\n")
    (folder / "segments").write_text("u1 r1 0.5 1.25\nu2 r1 2 -1\nu3 r2 0 1\nu4 r9 0 1\n")
    assert spans(folder) == spans(f"kaldi:{folder}/wav.scp") == [(4000, 6000), (16000, 8000)]
    loader = ExcerptLoader([(found := read(folder)).files], shuffle=False)
    command, missing = found.reading.skipped
    assert command.path.endswith("r2") and "never run" in command.cause
    assert missing.path.endswith("r9") and "is missing" in missing.cause
    assert not (tmp_path / "ran").exists()
    for seed in range(10):
        audio = loader(np.random.RandomState(seed), 8000, 0.5, global_idx=0)["signal"].audio_data
        assert 4000 <= audio.min() * 2**15 < audio.max() * 2**15 < 10000


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'{"path": "a.wav"}\n{"size": 1}\n', "line 2 has no column that names audio"),
        (b'{"audio_filepath": "a.wav", "offset": -1}', "line 1: -1 is not a time"),
        (gzip.compress(b"a.wav\n" * 9)[:-9], "gzip file is damaged"),
        (b"id,label\n1,dog\n", "no column is named 'path'"),
        (b"clean,noisy\na.wav,b.wav\n", "clean and noisy each hold audio"),
        (b'{"audio": "a.wav", "prompt": "b.wav"}', "audio and prompt each hold audio"),
        (b"path,text,speaker\na.wav,Good morning, all,Bob\n", "line 2 has 4 cells"),
        (b"path,text,speaker\na.wav,Hello,Al\nb.wav,Hello, all,\n", "line 3 has 4 cells"),
        (b"a.wav|one\nb.wav|two | three\n", "line 2 has 3 cells"),
        (b"a.wav|Mary Ann|Good morning.\n", "fields 2 and 3 could each be the text"),
        (b'path\ttext\tspeaker\na.wav\t"One\ntwo"\tBob\n', "a cell holds a line break"),
        (b'path\ttext\na.wav\t"One\ttwo"\n', "line 2 has 3 cells"),
        (b"path,text,Text\na.wav,one,two\n", "two columns are called text"),
        (b"path,start,end\na.wav,2,1\n", "line 2: it ends at 1 s"),
        (b'{"path": ' + b"[" * 10**5, "line 1: its JSON is nested too deeply"),
        (bytes(512) + b"a.wav\n", "damaged: it begins with zero bytes"),
        (b"r sox a.wav - |\n", "no audio files found.*never run"),
        (gzip.compress(b"a" * 2**21), "line 1 is longer than"),
        (b'[\n{"path": "a.wav"},\n7]', "entry 2 is not a JSON object"),
        (b'# mine\n[{"path": "a.wav"},\n', "starts as a JSON array.*line 2"),
        (b'{\n"data": [{"path": "a.wav"}]}', "entry 1 has no column that names audio"),
        (b'My files:\n{"path": "a.wav"}\n', "line 1 is not a JSON object"),
        (b"[]", "no audio files found"),
    ],
    ids=range(23),
)
def test_a_bad_list_is_refused(tmp_path, data, message):
    (tmp_path / "list").write_bytes(data)
    with pytest.raises(UserError, match=message):
        files_of(str(tmp_path / "list"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('path,loudness\nsub/é.wav,-20.5\n"a, b.wav",\n', "utf-8"),
        ("Path ; Loudness\r\n\r\nsub\\é.wav;-20,5\r\na, b.wav;\r\n;\r\n", "utf-8-sig"),
        ("My list\n\nid\tpath\tloudness\n1\tsub/é.wav\t-20.5\n2\ta, b.wav\t\n", "utf-8"),
        ("sep=;\rpath;loudness\rsub/é.wav;-20.5\ra, b.wav\r", "utf-8"),
        ('path,loudness\nsub/é.wav, -20.5\n "a, b.wav"\n', "utf-8"),
        ("sub/é.wav\na, b.wav\n", "utf-8"),
    ],
)
def test_manifests_as_people_save_them(tmp_path, text, encoding):
    paths = tree(tmp_path, ["a, b.wav", "sub/é.wav"])
    (tmp_path / "list.CSV").write_bytes(text.encode(encoding))
    listed = files_of(str(tmp_path / "list.CSV"))
    assert list(listed) == paths
    has_loudness = "loudness" in text.lower()
    assert [row.labels.get("loudness") for row in listed.rows()] == [
        None,
        -20.5 if has_loudness else None,
    ]


@pytest.mark.slow
def test_names_that_the_locale_cannot_spell(tmp_path):
    tree(tmp_path, ["é.wav"])
    (tmp_path / "list").write_text(rows({"path": "é.wav"}, {"path": "\ud800.wav"}))
    code = "from harp_dac.data.audio import decoding\nfrom harp_dac.data.sources import listing\n"
    code += "print(*(decoding.probe(name) for name in listing.read_collection('list').files))"
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0"}
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=ascii_only)
    assert found == b"None No such file or directory\n"


def test_a_header_that_starts_like_a_comment_is_a_header(tmp_path):
    (path,) = tree(tmp_path, ["a.wav"])
    (tmp_path / "list").write_text(f"#\tpath\tloudness\n1\t{path}\t-9\n")
    assert files_of(str(tmp_path / "list")).row(0) == (path, {"loudness": -9, "#": "1"})


def test_rows_that_are_no_files_are_named(tmp_path):
    paths = tree(tmp_path, ["a.wav"])
    (tmp_path / "list.csv").write_text("```csv\npath,loudness\na.wav,-9\nTotal,1 file\n```\n")
    found = read(str(tmp_path / "list.csv"))
    assert list(found.files) == paths
    causes = [entry.cause for entry in found.reading.skipped]
    assert causes == ["the row 'Total' is no file"]


@pytest.mark.parametrize("name", ["list", "list.csv"])
@pytest.mark.parametrize("encoding", ["cp1252", "mac_roman", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("text", ["path,text\na.wav,Grüße\n", '{"path": "a.wav", "text": "é"}'])
def test_a_list_that_is_not_utf8_is_refused_with_the_remedy(tmp_path, name, encoding, text):
    tree(tmp_path, ["a.wav"])
    (tmp_path / name).write_bytes(text.encode(encoding))
    with pytest.raises(UserError, match="Save it as UTF-8"):
        files_of(str(tmp_path / name))


@pytest.mark.parametrize(
    "text",
    [
        "File Name;Start;End;Channel;Transcript;Speaker_ID;Subset;Mood\n"
        "a.wav;0,5;2;0;One, two;Al B;dev;x",
        "audio_file|offset|duration|channel|text|speaker_name|set|Mood\n"
        "a.wav|.5|1.5|A|One, two|Al B|dev|x",
        '{"Audio": {"path": "a.wav"}, "begin": 0.5, "stop": 2, "channel": 0, '
        '"SENTENCE": "One, two", "spk": "Al B", "split": "dev", "Mood": "x"}',
    ],
    ids=["csv", "bars", "json"],
)
def test_every_kind_of_table_has_the_same_column_names(here, text):
    tree(here, ["a.wav"])
    (here / "list").write_text(text)
    assert list(files_of("list")) == ["a.wav#t=0.5,2&c=0"]
    assert labels_of("list", "text", "speaker", "split", "Mood") == [
        ("One, two", "Al B", "dev", "x")
    ]
    assert labels_of("list", "speaker", "split", speaker="mood", split="") == [("x", None)]


def test_a_kaldi_segment_has_its_channel_and_its_speaker(here):
    awkward.write(here / "a.wav", channels=2)
    files = {"wav.scp": "r a.wav", "segments": "u r 0 1 0\nv r 0 1 B", "utt2spk": "u Al\nv Bo"}
    for name, text in files.items():
        (here / name).write_text(text)
    for source in ("wav.scp", "."):
        assert [name[-13:] for name in files_of(source)] == [f"wav#t=0,1&c={n}" for n in (0, 1)]
        assert labels_of(source, "key", "speaker") == [("u", "Al"), ("v", "Bo")]


def test_a_folders_metadata_labels_its_audio_and_other_manifests_are_named(here):
    tree(here, ["set/data/a.wav", "set/data/b.wav"])
    (here / "set/Metadata.CSV").write_text("file_name,transcription\ndata/a.wav,one\n")
    (here / "set/tarred_audio_manifest.json").write_text('{"audio_filepath": "_x_a.wav"}')
    assert labels_of("set", "text") == [("one",), (None,)]
    assert "Not read: set/tarred_audio_manifest.json" in read("set").remarks[0]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("My corpus||\n||\na.wav|Al|One two.\n", "a.wav"),
        (
            rows({"audio_filepath": "a.wav", "offset": None, "duration": 1, "text": "One two."}),
            "a.wav#t=0,1",
        ),
    ],
)
def test_a_title_is_no_command_and_a_null_offset_is_zero(here, text, name):
    tree(here, ["a.wav"])
    (here / "list").write_text(text)
    assert (list(files_of("list")), labels_of("list", "text")) == ([name], [("One two.",)])


def test_a_duration_beside_a_start_and_an_end_may_be_the_whole_files(here):
    tree(here, ["a.wav"])
    (here / "a.csv").write_text("path,start,end,duration\na.wav,1,2,3\n")
    loaded = ExcerptLoader([files_of("a.csv")])(np.random.RandomState(0), 8000, 0.5)
    assert loaded["path"] == "a.wav#t=1,2"


@pytest.mark.parametrize(("line", "text"), [("a.wav|1984", "1984"), ("a.wav\t24000", None)])
def test_a_number_is_the_text_only_after_a_bar(here, line, text):
    tree(here, ["a.wav"])
    (here / "list").write_text(line)
    assert labels_of("list", "text") == [(text,)]


def test_tables_that_pandas_wrote(here):
    import pandas

    paths = tree(here, ["a.wav", "b.wav"])
    table = pandas.DataFrame({"audio": paths, "text": ['a, "b"', "c\nd"], "speaker": [7, None]})
    table.to_csv("a.csv")  # Its first column is the index, which has no name.
    table.to_json("a.json", orient="records")
    table.to_parquet("a.parquet")
    for name in ("a.csv", "a.json", "a.parquet"):
        assert list(files_of(name)) == paths
        assert labels_of(name, "text") == [('a, "b"',), ("c\nd",)]
    assert labels_of("a.json", "speaker") == [("7",), (None,)]
