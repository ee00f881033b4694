"""These tests check file lists, tar shards, the split of a collection, and the limits on input."""

import gzip
import io
import json
import os
import pickle
import resource
import shutil
import subprocess
import sys
import tarfile
import tracemalloc
from hashlib import sha256

import awkward
import numpy as np
import pytest
import soundfile
from helpers import assert_identical_checkpoints, tiny_config, train_here
from hypothesis import given
from hypothesis import strategies as st

from harp_dac.data.audio import shards
from harp_dac.data.audio.decoding import open_audio, probe
from harp_dac.data.loader import ExcerptLoader
from harp_dac.data.sources import filelist
from harp_dac.data.sources.filelist import FileList
from harp_dac.data.sources.listing import Finder
from harp_dac.support.errors import UserError
from harp_dac.training.collection import list_data
from harp_dac.training.step.state import Progress

# This is three seconds at 8 kHz. As 16-bit PCM, each sample's value is its own index.
RAMP = np.arange(24000) / 2**15


def tree(root, names):
    """Write RAMP to each of `names` below `root`, and return their paths."""
    samples = RAMP if len(names) < 20 else RAMP[:9]  # Many files are kept short, for speed.
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(root / name, samples, 8000)
    return [str(root / name) for name in names]


def spans(source):
    """Return the part of RAMP that each item of `source` covers, as first sample and length."""
    found = []
    for name in Finder().list_source(str(source)):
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
                {"audio_filename": "a.wav", "offset": 2.5, "duration": 9},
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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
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
    assert list(Finder().list_source(str(folder / "list.csv"))) == paths


@pytest.mark.parametrize("text", ["[live] a.wav\n", "# mine\n```\nkey [live] a.wav\n```\n"])
def test_brackets_and_comments_do_not_make_a_list_json(tmp_path, text):
    paths = tree(tmp_path, ["[live] a.wav"])
    (tmp_path / "list").write_text(text)
    finder = Finder()
    assert list(finder.list_source(str(tmp_path / "list"))) == paths and not finder.skipped


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "NIST", "MP3", "OGG"])
def test_audio_under_any_name_is_no_list(tmp_path, kind):
    path = awkward.write(tmp_path / "recording.txt", format=kind)
    assert list(Finder().list_source(str(path))) == [str(path)]


def test_kaldis_segments_are_kept_to_and_its_commands_never_run(tmp_path):
    tree(tmp_path, ["audio/a.wav"])
    folder = tmp_path / "data/train"
    folder.mkdir(parents=True)
    (folder / "wav.scp").write_text(f"r1 audio/a.wav\nr2 touch {tmp_path}/ran |\n")
    (folder / "segments").write_text("u1 r1 0.5 1.25\nu2 r1 2 -1\nu3 r2 0 1\nu4 r9 0 1\n")
    assert spans(folder) == spans(f"kaldi:{folder}/wav.scp") == [(4000, 6000), (16000, 8000)]
    finder = Finder()
    loader = ExcerptLoader([finder.list_source(str(folder))], shuffle=False)
    command, missing = finder.skipped
    assert command.path.endswith("r2") and "never run" in command.cause
    assert missing.path.endswith("r9") and "is missing" in missing.cause
    assert not (tmp_path / "ran").exists()
    for seed in range(10):
        audio = loader(np.random.RandomState(seed), 8000, 0.5, global_idx=0)["signal"].audio_data
        assert 4000 <= audio.min() * 2**15 < audio.max() * 2**15 < 10000


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'{"path": "a.wav"}\n{"file": 1}\n', "line 2 is not a JSON object"),
        (b'{"audio_filepath": "a.wav", "offset": -1}', "line 1: -1 is not a time"),
        (gzip.compress(b"a.wav\n" * 9)[:-9], "gzip file is damaged"),
        (b"file,label\na.wav,dog\n", "no column is named 'path'"),
        (b"r sox a.wav - |\n", "no audio files found.*never run"),
        (gzip.compress(b"a" * 2**21), "line 1 is longer than"),
        (b'[\n{"path": "a.wav"},\n{"file": 1}]', "entry 2 is not a JSON object"),
        (b'# mine\n[{"path": "a.wav"},\n', "starts as a JSON array.*line 2"),
        (b'{\n"data": [{"path": "a.wav"}]}', "entry 1 is not a JSON object with a path"),
        (b'My files:\n{"path": "a.wav"}\n', "line 1 is not a JSON object"),
        (b"[]", "no audio files found"),
    ],
    ids=range(11),
)
def test_a_bad_list_is_refused(tmp_path, data, message):
    (tmp_path / "list").write_bytes(data)
    with pytest.raises(UserError, match=message):
        Finder().list_source(str(tmp_path / "list"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('path,loudness\nsub/é.wav,-20.5\n"a, b.wav",\n', "utf-8"),
        ("Path ; Loudness\r\n\r\nsub\\é.wav;-20,5\r\na, b.wav;\r\n;\r\n", "utf-8-sig"),
        ("My list\n\nid\tpath\tloudness\n1\tsub/é.wav\t-20.5\n2\ta, b.wav\t\n", "utf-16"),
        ("sep=;\rpath;loudness\rsub/é.wav;-20.5\ra, b.wav\r", "mac_roman"),
        ('path,loudness\nsub/é.wav, -20.5\n "a, b.wav"\n', "cp1252"),
        ("sub/é.wav\na, b.wav\n", "utf-8"),
    ],
)
def test_manifests_as_people_save_them(tmp_path, text, encoding):
    paths = tree(tmp_path, ["a, b.wav", "sub/é.wav"])
    (tmp_path / "list.CSV").write_bytes(text.encode(encoding))
    listed = Finder().list_source(str(tmp_path / "list.CSV"))
    assert list(listed) == paths
    has_loudness = "loudness" in text.lower()
    np.testing.assert_equal(listed.loudness, [np.nan, -20.5 if has_loudness else np.nan])


@pytest.mark.slow
def test_names_that_the_locale_cannot_spell(tmp_path):
    tree(tmp_path, ["é.wav"])
    (tmp_path / "list").write_text(rows({"path": "é.wav"}, {"path": "\ud800.wav"}))
    code = "from harp_dac.data import decoding, listing\n"
    code += "print(*(decoding.probe(name) for name in listing.Finder().list_source('list')))"
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0"}
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=ascii_only)
    assert found == b"None No such file or directory\n"


def test_a_header_that_starts_like_a_comment_is_a_header(tmp_path):
    (path,) = tree(tmp_path, ["a.wav"])
    (tmp_path / "list").write_text(f"#\tpath\tloudness\n1\t{path}\t-9\n")
    assert Finder().list_source(str(tmp_path / "list")).row(0) == (path, -9)


def test_rows_that_are_no_files_are_named(tmp_path):
    paths = tree(tmp_path, ["a.wav"])
    finder = Finder()
    (tmp_path / "list.csv").write_text("```csv\npath,loudness\na.wav,-9\nTotal,1 file\n```\n")
    assert list(finder.list_source(str(tmp_path / "list.csv"))) == paths
    causes = [entry.cause for entry in finder.skipped]
    assert causes == ["the row 'Total' is no file", "the row '```' is no file"]


def test_links_are_followed_once_and_a_dead_one_is_named(tmp_path):
    awkward.write(tmp_path / "elsewhere/a.wav")
    (tmp_path / "data").mkdir()
    for name, target in [("in", "elsewhere"), ("loop", "data"), ("gone", "unmounted")]:
        (tmp_path / "data" / name).symlink_to(tmp_path / target)
    finder = Finder()
    assert list(finder.list_source(str(tmp_path / "data"))) == [str(tmp_path / "data/in/a.wav")]
    assert [os.path.basename(entry.path) for entry in finder.skipped] == ["gone"]


@pytest.fixture
def members(tmp_path):
    """Write the shards s-08.tar and s-09.tar. Return each audio member's original, by name."""
    files = {name: awkward.write(tmp_path / name) for name in ("k0.flac", "k1.mp3", "k2.ogg")}
    for number in (8, 9):
        with tarfile.open(tmp_path / f"s-{number:02}.tar", "w") as tar:
            for name, path in files.items():
                tar.add(path, f"./{name}")
            for name in ("k0.json", "../out.wav", "._k0.flac"):  # These must not be listed.
                tar.addfile(tarfile.TarInfo(name), io.BytesIO())
    return files


def test_shards_are_read_in_place_by_a_cached_index(members, tmp_path, monkeypatch):
    before = sorted(tmp_path.rglob("*"))
    listed = list(Finder().list_source(f"{tmp_path}/s-{{08..09}}.tar"))
    assert listed == [f"{tmp_path}/s-0{n}.tar/{name}" for n in (8, 9) for name in members]

    # As in another process, only the index on disk is left. Reading the headers again would fail.
    shards._index.cache_clear()
    monkeypatch.setattr(tarfile, "open", None)
    for name, path in zip(listed, members.values(), strict=False):
        with open_audio(name) as member, open_audio(str(path)) as plain:
            np.testing.assert_array_equal(member.read(30000, 999), plain.read(30000, 999))
    assert probe(f"{tmp_path}/s-08.tar/none.wav")
    assert sorted(tmp_path.rglob("*")) == before  # Nothing was unpacked.


def test_a_shard_that_is_cut_off_is_indexed_again_and_gives_its_whole_members(members, tmp_path):
    shard = tmp_path / "s-09.tar"
    assert len(Finder().list_source(str(shard))) == 3
    os.truncate(shard, members["k0.flac"].stat().st_size + 5000)
    finder = Finder()
    assert list(finder.list_source(str(shard))) == [f"{shard}/k0.flac"]
    assert "not a whole" in finder.skipped[0].cause


@pytest.mark.slow
def test_a_run_on_shards_resumes_to_what_a_run_on_the_folders_gives(collection, tmp_path):
    for part in ("train", "val"):
        (tmp_path / "data" / part).mkdir(parents=True)
        shutil.make_archive(tmp_path / "data" / part / "0", "tar", collection / part)
    keys = {"lambdas": {"waveform/loss": 1}, "data": tmp_path / "data", "save_path": tmp_path / "a"}
    train_here(keys=keys, num_iters=2)
    train_here(keys=keys, resume=True, num_workers=1)
    train_here(keys=keys, data=collection, save_path=tmp_path / "b")
    assert_identical_checkpoints(tmp_path / "a/latest", tmp_path / "b/latest")


@pytest.mark.parametrize(
    ("train", "val", "unused"),
    [
        ("train", "valid", "test extras"),
        ("train-clean-100 train-other-500", "dev-clean", "test-clean"),
        ("a/nsynth-train b night_testament", "a/nsynth-valid", "a/nsynth-test c/eval"),
        ("Training", "Validation", "Testing"),
    ],
)
def test_folders_are_split_by_their_names(tmp_path, train, val, unused):
    def fill(folders):
        return tree(tmp_path, [f"{folder}/x.wav" for folder in folders.split()])

    expected = [fill(train), fill(val)]
    fill(unused)
    finder = Finder()
    assert [list(part) for part in finder.split(str(tmp_path))] == expected
    assert f"Left out as test data: {tmp_path}/{unused.split()[0]}" in " ".join(finder.notes)


def test_a_test_folder_trains_only_if_it_is_named(tmp_path):
    files = tree(tmp_path, ["a.wav", "test/b.wav", "test/c.wav"])
    for named, expected in [(tmp_path, files[:1]), (tmp_path / "test", files[1:])]:
        config = tiny_config(keys={"build_dataset.folders": {"all": [str(named)]}})
        assert list(list_data(config).domains["train"][0][0]) == expected
    os.remove(files[0])
    with pytest.raises(UserError, match="only test folders"):
        Finder().split(str(tmp_path))


@pytest.mark.parametrize(
    ("pattern", "count", "level"),
    [("song {}/{}.wav", 3, 0), ("speech/{0}/{1}/{0}-{1}.wav", 40, 1)],
)
def test_a_songs_stems_and_a_speakers_files_stay_on_one_side(tmp_path, pattern, count, level):
    """There are `count` songs or speakers, whose folders are at that `level` of the pattern."""
    parts = ("vocals", "drums", "bass", "other")
    tree(tmp_path, [pattern.format(n, part) for n in range(count) for part in parts])

    def folders_of(files):
        return {os.path.relpath(name, tmp_path).split("/")[level] for name in files}

    train, val = map(folders_of, Finder().split(str(tmp_path)))
    assert 1 <= len(val) <= 6
    assert len(train) + len(val) == count  # No folder is on both sides.


def test_the_held_out_files_survive_a_move_and_new_files(tmp_path):
    def held_out(folder, count):
        tree(folder, [f"{index}.wav" for index in range(count)])
        train, val = Finder().split(str(folder))
        assert len(set(train) | set(val)) == len(train) + len(val) == count
        return {int(os.path.basename(path)[:-4]) for path in val}

    before = held_out(tmp_path / "a", 300)
    after = held_out(tmp_path / "b", 600)
    assert before == {index for index in after if index < 300}
    assert 15 < len(after) < 45  # 5% would be 30.
    assert len(held_out(tmp_path / "c", 2)) == 1


def test_a_run_of_the_first_release_keeps_its_files(tmp_path):
    files = tree(tmp_path, ["._a.wav", "a.wav", "test/b.wav", "valid/c.wav", "val/d.wav"])
    for name in ("e.spx", "f.m4a"):
        shutil.copy(files[1], tmp_path / name)
    config = tiny_config(data=tmp_path)
    # That release trained on everything outside val/. It did not know .spx, and found .m4a only
    # if ffmpeg was installed. The stored digest of the names tells which it was.
    without_ffmpeg = files[:4]
    with_ffmpeg = sorted([*files[:4], str(tmp_path / "f.m4a")])
    for expected in (without_ffmpeg, with_ffmpeg):
        digest = sha256(sha256("".join(expected).encode()).digest()).hexdigest()
        listing = list_data(config, Progress(data_digest=digest, listing_rules=1))
        assert list(listing.domains["train"][0][0]) == expected and listing.digest() == digest


@given(st.lists(st.binary(min_size=1, max_size=5).filter(lambda name: b"\0" not in name)))
def test_a_file_list_is_the_sorted_names(names):
    names = list(map(os.fsdecode, names))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(filelist, "_MAX_BYTES_IN_MEMORY", 16)
        patch.setattr(filelist, "_CHUNK_RECORDS", 3)
        files = pickle.loads(pickle.dumps(FileList("", ((name, 1.0) for name in names))))
        assert list(files) == [files[n] for n in range(len(names))] == sorted(names)
        assert list(files.where(np.arange(len(names)) % 2 == 0)) == sorted(names)[::2]


def test_a_loader_holds_no_memory_for_a_long_list():
    tracemalloc.start()
    loader = ExcerptLoader([FileList("", ((f"/audio/{n}.wav", 0) for n in range(140_000)))])
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 100_000 and len(loader.lists[0]) == 140_000


@pytest.mark.slow
def test_what_is_past_a_limit_is_refused_under_a_cap_on_memory_and_time(tmp_path):
    # Written out, these aliases would be 9**9 values, and these includes 2**30 files.
    levels = [f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(9)]
    (tmp_path / "aliases.yml").write_text("\n".join(["a0: &a0 [1, 1]", *levels]))
    for n in range(30):
        (tmp_path / f"{n}.yml").write_text(f"$include: [{n + 1}.yml, {n + 1}.yml]")
    (tmp_path / "30.yml").write_text("seed: 1")
    (tmp_path / "slow").mkdir()
    for name in "ab":
        soundfile.write(tmp_path / f"slow/{name}.wav", awkward.SOUND, 1)
    keys = "batch_size AudioDataset.duration DAC.sample_rate DAC.decoder_dim HarpLoss.n_fft nproc"
    # Each command is given with words that its refusal must contain.
    cases = {f"train --{key} 1e9": key for key in keys.split()} | {
        "train --MelSpectrogramLoss.window_lengths 1e9": "window_lengths",
        "train --batch_size 60000 --AudioDataset.duration 500": "batch_size x",
        "train --DAC.encoder_rates" + " 2" * 12 + " --DAC.decoder_rates 64 64": "encoder_rates",
        "train --args.load aliases.yml": "aliases.yml: more than",
        "train --args.load 0.yml": "$include reads over",
        "train --data slow": "unreadable",
        "analyze --tone_seconds 1e9": "--tone_seconds: must be at most 60",
        "evaluate --sample_rate 1000000000": "--sample_rate: must be at most",
    }
    program = (
        "import sys, harp_dac.__main__ as command, harp_dac\n"
        "for line in sys.argv[1:]:\n"
        "    try: command.main(line.split())\n"
        "    except harp_dac.UserError as error: print('refused:', error)"
    )

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30, 2 * 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    words = [sys.executable, "-c", program, *cases]
    done = subprocess.run(words, cwd=tmp_path, preexec_fn=cap, capture_output=True, text=True)
    refusals = [line for line in done.stdout.splitlines() if line.startswith("refused:")]
    assert len(refusals) == len(cases), done.stderr
    for (command, expected), refusal in zip(cases.items(), refusals, strict=True):
        assert expected in refusal, command
