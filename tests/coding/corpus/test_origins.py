"""A repeated `encode` or `decode` counts an output as done only if it was made from that input."""

import json
import re
import shutil
import tarfile
from pathlib import Path

import awkward
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile
from codecs_for_tests import call, lively_dac, saved, white
from helpers import ROOT, tiny_dac

from harp_dac import TokenDataset, UserError, convert, decode, encode
from harp_dac.coding.corpus.workers import Workers


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    return saved(lively_dac(), tmp_path_factory.mktemp("model") / "w.pth")


@pytest.fixture
def counts(weights, tmp_path, capsys, monkeypatch):
    """Run a command in a scratch folder, and give the files written and those already there."""
    monkeypatch.chdir(tmp_path)

    def run(command, source, output, *more, weights=weights):
        capsys.readouterr()
        call(command, source, weights, output, *more)
        found = re.search(r"Wrote (\d+) .*; (\d+) were", capsys.readouterr().out)
        return int(found[1]), int(found[2])

    return run


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("001*")}


@pytest.mark.slow
@pytest.mark.parametrize("is_recorded", [True, False], ids=["recorded", "unrecorded"])
@pytest.mark.parametrize("kind", ["packed", "npy"])
def test_another_recording_of_the_same_name_is_refused(counts, tmp_path, kind, is_recorded):
    # Of one length and with no gain, so that only the codes tell them apart.
    more = "--format", kind, "--keep_level"
    for seed, name in enumerate(["one", "two"]):
        awkward.write(tmp_path / name / "001.wav", 3 * white(3000, seed=seed).clip(-0.3, 0.3))
        assert counts(encode, name, f"{name}-tokens", *more) == (1, 0)
    assert counts(decode, "one-tokens", "audio") == (1, 0)
    for command, source, other, output, flags in [
        (encode, "one", "two", "one-tokens", more),
        (decode, "one-tokens", "two-tokens", "audio", ()),
    ]:
        before = contents(tmp_path / output)
        if not is_recorded:
            (tmp_path / output / ".origins.jsonl").unlink()
        with pytest.raises(UserError, match="1 input"):
            counts(command, other, output, *flags)
        problem = (tmp_path / output / "problems.csv").read_text()
        assert f"{other}/001.wav" in problem and "was made from" in problem
        assert counts(command, source, output, *flags) == (0, 1)
        assert contents(tmp_path / output) == before


def test_lists_are_told_apart_by_their_files_and_segments(counts, tmp_path):
    for seed, name in enumerate(["one", "two"]):
        awkward.write(tmp_path / name / "001.wav", white(9000, seed=seed))
    for name, folder, offset in [("a", "one", 0), ("b", "one", 0.1), ("c", "two", 0)]:
        row = {"audio_filepath": f"{folder}/001.wav", "offset": offset, "duration": 0.05}
        (tmp_path / name).write_text(json.dumps(row))
    assert [counts(encode, "a", "t"), counts(encode, "a", "t")] == [(1, 0), (0, 1)]
    assert [counts(encode, other, "t") for other in "bc"] == [(1, 0), (1, 0)]
    assert len({path.read_bytes() for path in tmp_path.glob("t/*/*.hdac")}) == 3


def test_a_moved_collection_is_continued_and_an_edited_file_made_again(counts, tmp_path):
    for seed in range(2):
        awkward.write(tmp_path / f"in/00{seed}.wav", white(900, seed=seed))
    assert counts(encode, "in", "t", "--format", "npy") == counts(decode, "t", "out") == (2, 0)
    for name in ("in", "t", "out"):  # as a copy that keeps no times does
        shutil.copytree(name, f"new-{name}", copy_function=shutil.copyfile)
        shutil.rmtree(name)
    awkward.write(tmp_path / "new-in/002.wav", white(900, seed=2))
    assert counts(encode, "new-in", "new-t", "--format", "npy") == (1, 2)
    assert counts(decode, "new-t", "new-out") == (1, 2)

    # At half the level it has the same codes, so only its header changes.
    samples, rate = soundfile.read("new-in/001.wav")
    soundfile.write("new-in/001.wav", samples / 2, rate, "FLOAT")
    codes = np.load("new-t/001.wav.npy")
    assert counts(encode, "new-in", "new-t", "--format", "npy") == (1, 2)
    assert np.array_equal(np.load("new-t/001.wav.npy"), codes)
    assert counts(decode, "new-t", "new-out") == (1, 2)


def test_folders_that_the_last_release_began_are_continued(counts, tmp_path):
    with tarfile.open(ROOT / "tests/released/55b1f12.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    awkward.write(tmp_path / "audio/new.wav", white(900))
    assert counts(encode, "audio", "packed", "--tier", 3, weights="run") == (1, 2)
    assert counts(encode, "audio", "arrays", "--format", "npy", weights="run") == (1, 2)
    assert counts(decode, "packed", "decoded", weights="run") == (1, 2)


def texts(folder="t", **arguments):
    return [item["text"] for item in TokenDataset(folder, **arguments)]


def test_a_list_that_grows_moves_or_is_repaired_leaves_no_doubles(counts, tmp_path):
    for seed, name in enumerate(["a/0.wav", "a/1.wav", "b/0.wav"]):
        awkward.write(tmp_path / "set" / name, white(9000, seed=seed))

    def encoded(*rows, name="set/list.csv"):
        lines = "".join(f"{tmp_path}/set/{row}\n" for row in rows)
        Path(name).write_text(f"path,start,end,text\n{lines}")
        return counts(encode, name, "t")

    rows = ["a/0.wav,,,zero", "a/1.wav,0,0.1,one"]
    assert encoded(*rows) == (2, 0)
    rows += ["a/1.wav,0.1,0.2,two", "b/0.wav,,,rain", "b/0.wav,,,static"]
    assert encoded(*rows) == (3, 2) and encoded(*rows, name="elsewhere.csv") == (0, 5)
    assert sorted(texts()) == ["one", "rain", "static", "two", "zero"]
    assert encoded(rows[0], "a/1.wav,0.02,0.1,one", rows[2], rows[4]) == (1, 3)
    assert sorted(texts()) == ["one", "static", "two", "zero"]


def test_a_table_that_is_filtered_leaves_no_doubles(counts, tmp_path):
    clips = [awkward.write(tmp_path / "a.wav", white(900, seed=n)).read_bytes() for n in range(3)]
    table = pa.table({"audio": clips, "text": ["zero", "one", "two"]})
    for own in (table, table.slice(1)):
        pq.write_table(own, "a.parquet")
        counts(encode, "a.parquet", "t")
    assert texts() == ["one", "two"]


def test_a_folder_with_an_earlier_releases_names_is_continued_after_a_move(counts, tmp_path):
    awkward.write(tmp_path / "old/wavs/a.wav", white(900))
    assert counts(encode, "old/wavs", "t") == (1, 0)  # This gives the name that a list once gave.
    shutil.copytree("old", "new")
    Path("new/list.txt").write_text("wavs/a.wav|one")
    assert counts(encode, "new/list.txt", "t") == (0, 1) and texts() == ["one"]


def test_the_users_own_files_are_neither_replaced_nor_deleted(counts, tmp_path):
    awkward.write(tmp_path / "c/a.wav", white(900))
    own = {"index.jsonl": '{"path": "a.wav"}', "problems.csv": "notes", "a.wav.hdac": "mine"}
    for name, text in own.items():
        Path("c", name).write_text(text)
    for name, message in ("index.jsonl", "is not ours"), ("a.wav.hdac", r"problems-2\.csv"):
        with pytest.raises(UserError, match=message):
            counts(encode, "c", "c")
        assert Path("c", name).read_text() == own[name]
        Path("c", name).unlink()
    assert counts(encode, "c", "c") == (1, 0) and Path("c/problems.csv").read_text() == "notes"


def test_a_job_leaves_what_another_wrote_after_it_had_begun(counts, tmp_path, monkeypatch):
    for seed, name in enumerate(["one", "two"]):
        awkward.write(tmp_path / name / "a.wav", white(900, seed=seed))
        Path(name, "a.txt").write_text(name)

    def overtaken(*arguments, do=Workers.do):
        monkeypatch.setattr(Workers, "do", do)
        assert counts(encode, "two", "t") == (1, 0)
        yield from do(*arguments)

    monkeypatch.setattr(Workers, "do", overtaken)
    with pytest.raises(UserError, match="1 input"):
        counts(encode, "one", "t")
    assert "another job" in Path("t/problems.csv").read_text()
    assert texts() == ["two"] and counts(encode, "two", "t") == (0, 1)


@pytest.mark.parametrize("kind", ["packed", "npy"])
def test_damage_to_the_index_is_noticed_and_mended(counts, tmp_path, kind):
    for seed, name in enumerate(["one", "two"]):
        awkward.write(tmp_path / f"in/{name}.wav", white(900, seed=seed))
        Path(f"in/{name}.txt").write_text(f"said {name}")
    counts(encode, "in", "t", "--format", kind)
    whole = Path("t/index.jsonl").read_bytes()
    first_row = whole[: whole.index(b"\n") + 1]
    for spoilt in (whole[:-40], first_row, bytes(9) + whole[9:], whole.replace(b"said", b"paid")):
        Path("t/index.jsonl").write_bytes(spoilt)
        with pytest.raises(UserError, match="index is damaged"):
            texts()
        counts(encode, "in", "t", "--format", kind)
        assert texts() == ["said one", "said two"]


def test_tokens_keep_their_columns_and_splits_through_a_cut(counts, tmp_path):
    for name in "ab":
        awkward.write(tmp_path / f"{name}.wav", white(900))
    Path("a.csv").write_text(
        "path,text,split,language,rate\na.wav,x,train,de,fast\nb.wav,y,dev,,\n"
    )
    counts(encode, "a.csv", "t")
    convert.main("cut t --tier 1 --output cut".split())
    for folder in ("t", "cut"):
        with pytest.raises(UserError, match="holds the splits train, val"):
            texts(folder)
        assert texts(folder, split="val") == ["y"]
        data = TokenDataset(folder, split="all")
        batch = data.collate(list(data))
        assert (batch["language"], batch["source_rate"]) == (["de", None], ["fast", None])


def test_tokens_of_two_models_are_mixed_only_if_asked(counts, tmp_path):
    awkward.write(tmp_path / "a.wav", white(900))
    counts(encode, "a.wav", "t/one")
    counts(encode, "a.wav", "t/two", weights=saved(tiny_dac(seed=5), tmp_path / "other.pth"))
    with pytest.raises(UserError, match="2 models"):
        texts()
    assert len(texts(mix_models=True)) == 2


@pytest.mark.parametrize("row", ["path,offset,duration\na.wav,0.1,3", "path,duration\na.wav,3"])
def test_audio_much_shorter_than_its_row_says_is_not_coded(counts, tmp_path, row):
    awkward.write(tmp_path / "a.wav", white(9000))
    Path("a.csv").write_text(row)
    with pytest.raises(UserError, match="1 input"):
        counts(encode, "a.csv", "t")
    assert "cut off" in Path("t/problems.csv").read_text() and not list(tmp_path.glob("t/*.hdac"))


def test_another_lists_segments_are_no_doubles_and_its_name_is_their_split(counts, tmp_path):
    awkward.write(tmp_path / "a.wav", white(9000))
    for name, start in ("batch", 0), ("test", 0.1):
        Path(f"{name}.csv").write_text(f"path,offset,duration,id,text\na.wav,{start},0.1,1,yes")
        assert counts(encode, f"{name}.csv", "t") == (1, 0)
    with pytest.raises(UserError, match="holds the splits none, test"):
        texts()
    assert texts(split="train") == texts(split="test") == ["yes"]
