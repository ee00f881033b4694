"""Which files of a collection are for training, for validation and for testing."""

import hashlib
import json
import os
import shutil
from pathlib import Path

import pytest
from helpers import tiny_config, train_here
from hypothesis import given, settings
from hypothesis import strategies as st
from listing import divided, labels_of, notes_of, split_of
from ramps import tree

from harp_dac import manifest
from harp_dac.data.audio.decoding import parse_name
from harp_dac.data.sources.readers.roles import Split
from harp_dac.evaluation.systems.references import find_references
from harp_dac.support.errors import UserError
from harp_dac.training.collection import list_data, read_data
from harp_dac.training.run.tables import save_table


@pytest.mark.parametrize(
    ("train", "val", "unused"),
    [
        ("train", "valid", "test extras"),
        ("train-clean-100 train-other-500", "dev-clean", "test-clean"),
        ("a/nsynth-train b night_testament", "a/nsynth-valid", "a/nsynth-test c/eval"),
        ("Training", "Validation", "Testing"),
        ("clean_trainset_28spk_wav", "vox1_dev_wav", "a/test clean_testset_wav x/test/train"),
        ("train_test_split/train", "train_test_split/ValSet", "train_test_split/test"),
    ],
)
def test_folders_are_split_by_their_names(tmp_path, train, val, unused):
    def fill(folders):
        return tree(tmp_path, [f"{folder}/x.wav" for folder in folders.split()])

    expected = [fill(train), fill(val)]
    fill(unused)
    assert split_of(str(tmp_path)) == expected
    assert f"by the name of {tmp_path}/{unused.split()[0]}" in notes_of(tmp_path)


def test_a_test_folder_trains_only_if_it_is_named(tmp_path):
    *files, val = tree(tmp_path, ["set/a.wav", "set/test/b.wav", "set/test/c.wav", "v.wav"])
    for named, expected in [("set", files[:1]), ("set/test", files[1:])]:
        folders = {"train": str(tmp_path / named), "val": val}
        keys = {f"{scope}/build_dataset.folders": {"a": [name]} for scope, name in folders.items()}
        assert list(list_data(tiny_config(keys=keys)).domains["train"][0][0]) == expected
    os.remove(files[0])
    with pytest.raises(UserError, match="nothing in it is for training"):
        split_of(tmp_path / "set")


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

    train, val = map(folders_of, split_of(str(tmp_path)))
    assert 1 <= len(val) <= 6
    assert len(train) + len(val) == count  # No folder is on both sides.


def test_the_held_out_files_survive_a_move_and_new_files(tmp_path):
    def held_out(folder, count):
        tree(folder, [f"{index}.wav" for index in range(count)])
        train, val = split_of(str(folder))
        assert len(set(train) | set(val)) == len(train) + len(val) == count
        return {int(os.path.basename(path)[:-4]) for path in val}

    before = held_out(tmp_path / "a", 300)
    after = held_out(tmp_path / "b", 600)
    assert before == {index for index in after if index < 300}
    assert 15 < len(after) < 45  # 5% would be 30.
    assert len(held_out(tmp_path / "c", 2)) == 1


def names(paths):
    return sorted(os.path.basename(path) for path in paths)


@pytest.mark.parametrize("source", ["{}/audio", "{}/audio/*.wav", "{}/lists/all.txt"])
def test_the_hash_is_of_names_below_the_files_common_folder(tmp_path, source):
    files = [f"{n}.wav" for n in range(100)]
    tree(tmp_path / "audio", files)
    (tmp_path / "lists").mkdir()
    (tmp_path / "lists/all.txt").write_text("".join(f"../audio/{name}\n" for name in files))
    expected = [name for name in files if hashlib.sha256(name.encode()).digest()[:2] < b"\x0c\xcd"]
    assert names(split_of(source.format(tmp_path))[1]) == sorted(expected)


def test_a_speaker_is_held_out_whole(here):
    rows = [(f"{speaker}_{n}.wav", speaker) for speaker in range(30) for n in range(3)]
    tree(here, [name for name, _ in rows])
    Path("a.csv").write_text("File,Speaker ID\n" + "".join(f"{n},{s}\n" for n, s in rows))
    train, val = ({name.partition("_")[0] for name in part} for part in split_of("a.csv"))
    assert val and len(train) + len(val) == 30


@pytest.mark.parametrize("source", ["sc", "sc/**/*.wav", "sc/all.txt"])
@pytest.mark.parametrize("by_stem", [False, True])
def test_lists_for_testing_need_no_list_for_training(here, source, by_stem):
    files = [f"{word}/{word}{n}.wav" for word in ("no", "yes") for n in range(4)]
    tree(here / "sc", files)
    lines = [Path(name).stem if by_stem else name for name in files]
    for name, own in {
        "testing_list": lines[:3],
        "validation_list": lines[3:5],
        "all": files,
    }.items():
        Path(f"sc/{name}.txt").write_text("\n".join(own))
    assert list(map(names, split_of(source))) == [names(files[5:]), names(files[3:5])]


def test_a_test_list_that_cannot_be_read_stops_training(here):
    tree(here, ["a.wav", "b.wav", "c.wav"])
    Path("veri_test.txt").write_text("1 a.wav b.wav\n")
    with pytest.raises(UserError, match=r"veri_test\.txt seems to list audio"):
        split_of(".")


def test_files_names_count_only_where_the_collection_is_named_so(tmp_path):
    files = tree(tmp_path / "a", ["dev_1.wav", "test_1.wav", "train_1.wav", "train_2.wav"])
    assert split_of(tmp_path / "a") == [files[2:], files[:1]]
    tree(tmp_path / "b", ["mic_test.wav", "one.wav", "two.wav"])
    assert len(find_references(str(tmp_path / "b"), split=None)[0]) == 3


def test_held_out_audio_is_not_trained_on_under_another_name(here):
    tree(here, ["a.wav", "b.wav", "c.wav"])
    os.symlink(".", "link")
    rows = ["a.wav,0,1,test", "a.wav,0.5,2,train", "a.wav,1,2,train", "b.wav,,,val"]
    rows += ["link/b.wav,,,Training", f"{here}/b.wav,1,2,", "c.wav,,,", "c.wav,0,1,extra"]
    Path("a.csv").write_text("path,start,end,split\n" + "\n".join(rows))
    assert split_of("a.csv") == [["a.wav#t=1,2", "c.wav"], ["b.wav"]]


def test_a_domains_validation_audio_is_not_trained_on(here):
    files = tree(Path("."), ["d/a/1.wav", "d/b/1.wav", "d/b/2.wav"])
    keys = {
        "train/build_dataset.folders": {"x": ["d"]},
        "val/build_dataset.folders": {"x": [f"{here}/d/b"]},
    }
    assert list(list_data(tiny_config(keys=keys)).domains["train"][0][0]) == files[:1]


def test_evaluation_takes_the_test_split_or_else_the_validation_split(here, capsys):
    tree(here / "d", ["train/x/a.wav", "val/x/b.wav", "test/x/c.wav"])

    def chosen(split):
        return [(file.name, file.domain) for file in find_references("d", split=split)[0]]

    assert chosen(None) == [("test/x/c.wav", "x")] and "the test split" in capsys.readouterr().err
    assert chosen("train") == [("train/x/a.wav", "x")] and len(chosen("all")) == 3
    shutil.rmtree("d/test")
    assert chosen(None) == [("val/x/b.wav", "x")]
    with pytest.raises(UserError, match="no such rows"):
        chosen("test")


FOLDERS = st.sampled_from(["", "a", "train", "dev-clean", "x_test_y", "b/val", "train/test", "c/d"])
SPANS = st.sampled_from([(None, None), (0, 1), (0.5, 2), (2, 3)])
STATED = st.sampled_from([None, "train", "Validation", "test", "extra"])


@settings(max_examples=60)
@given(
    st.lists(FOLDERS, min_size=2, max_size=7),
    st.lists(
        st.tuples(st.integers(0, 6), SPANS, STATED, st.sampled_from([None, "p", "q"])), max_size=6
    ),
    st.sampled_from(["metadata", "train", "dev", "test", "labels"]),
    st.sampled_from(["", "**", "list"]),
)
def test_any_layout_has_disjoint_splits_that_account_for_every_row(
    tmp_path_factory, folders, rows, list_name, source
):
    root = tmp_path_factory.mktemp("layout")
    files = tree(root, [os.path.join(folder, f"{n}.wav") for n, folder in enumerate(folders)])
    listed = [
        {"audio": files[n % len(files)], "start": start, "end": end, "split": split, "speaker": who}
        for n, (start, end), split, who in rows
    ]
    table = root / f"{list_name}.jsonl"
    table.write_text("".join(json.dumps(row) + "\n" for row in listed))
    try:
        collection = divided(table if source == "list" else root / source)
    except UserError as refusal:
        assert any(
            word in str(refusal) for word in ("for training", "no audio", "no column", "one file")
        )
        return
    train, val, test, other = (
        list(map(parse_name, collection.part(split)))
        for split in (Split.TRAIN, Split.VAL, Split.TEST, Split.OTHER)
    )
    assert train and val
    for path, start, end, _ in train:
        assert not any(path == p and min(end, e) > max(start, s) for p, s, e, _ in val + test)
    every = {row["audio"] for row in listed} if source == "list" else set(files)
    assert {path for path, *_ in train + val + test + other} == every
    assert ("In no split" in " ".join(collection.describe())) == bool(other)
    if source == "list" or list_name != "labels":
        for row in (row for row in listed if row["split"] == "test"):
            assert (row["audio"], row["start"] or 0, row["end"] or float("inf"), None) not in train


@pytest.mark.parametrize("ending", [".csv", ".jsonl"])
def test_a_manifest_reads_back_as_the_table_that_it_showed(here, ending, capsys):
    tree(here, [f"{n}.wav" for n in range(4)])
    texts = ['=1+1, "he" said', "'Tis\nso", "-Grüße", "four"]
    rows = [
        {"wav": f"{n}.wav", "offset": n / 2, "duration": 1, "sentence": text, "mood": "calm"}
        for n, text in enumerate(texts)
    ]
    Path("in.json").write_text(json.dumps(rows))
    manifest.main(["in.json", "--output", f"out{ending}"])
    assert "audio=wav" in capsys.readouterr().out
    assert labels_of(f"out{ending}", "text", "mood") == [(text, "calm") for text in texts]
    assert list(map(names, split_of(f"out{ending}"))) == list(map(names, split_of("in.json")))
    assert {split for (split,) in labels_of(f"out{ending}", "split")} == {"train", "val"}
    with pytest.raises(UserError, match="exists"):
        manifest.main(["in.json", "--output", f"out{ending}"])


def sides(source, run, is_resumed):
    collections, _ = read_data(tiny_config(data=source), run if is_resumed else None)
    save_table(run, list(collections.values()), not is_resumed)
    (collection,) = collections.values()
    parts = (collection.part(split) for split in (Split.TRAIN, Split.VAL))
    return [{name.partition("/clips/")[2] for name in part} for part in parts]


def test_no_row_changes_sides_when_its_collection_moves_grows_and_shrinks(tmp_path):
    run = tmp_path / "run"
    tree(tmp_path / "one/clips", [f"{n // 10}/{n}.wav" for n in range(60)])
    train, val = sides(tmp_path / "one", run, False)
    assert (
        sides(tmp_path / "one", run, True) == [train, val] and len(os.listdir(run / "tables")) == 1
    )

    # With ten folders, and one level down, the hash would choose others.
    moved = tmp_path / "two/deeper/clips"
    shutil.copytree(tmp_path / "one/clips", moved)
    tree(moved, [f"{n // 10}/{n}.wav" for n in range(60, 100)])
    assert not val <= {name.partition("/clips/")[2] for name in split_of(tmp_path / "two")[1]}
    gone = min(val)
    (moved / gone).rename(tmp_path / "aside.wav")
    for expected in (val - {gone}, val):
        later_train, later_val = sides(tmp_path / "two", run, True)
        assert train <= later_train and expected <= later_val and not later_train & later_val
        shutil.copy(tmp_path / "aside.wav", moved / gone)

    (tmp_path / "two/test.txt").write_text(f"deeper/clips/{min(train)}")
    assert all(min(train) not in part for part in sides(tmp_path / "two", run, True))


@pytest.mark.slow
def test_a_resumed_run_keeps_validating_on_its_rows(tmp_path, capsys):
    tree(tmp_path / "data", [f"{n}.wav" for n in range(3)])
    keys = {
        "lambdas": {"waveform/loss": 1},
        "data": tmp_path / "data",
        "save_path": tmp_path / "run",
    }
    train_here(keys=keys, num_iters=2)
    tree(tmp_path / "data", ["val/new.wav"])
    train_here(keys=keys, resume=True)
    assert "2 training and 2 validation files" in capsys.readouterr().out


def test_words_above_the_audio_that_a_folders_lists_name_do_not_count(tmp_path):
    files = tree(tmp_path / "my_test_disk", ["a.wav", "b.wav", "c.wav"])
    (tmp_path / "lists").mkdir()
    (tmp_path / "lists/metadata.csv").write_text("\n".join(["path", *files]))
    assert list(map(len, split_of(tmp_path / "lists"))) == [2, 1]


def test_plain_lists_of_the_splits_leave_the_metadatas_labels(here):
    tree(here, ["wavs/a.wav", "wavs/b.wav"])
    files = {"metadata.csv": "a|One.|one\nb|Two.|two", "train.txt": "wavs/a.wav", "val.txt": "b"}
    for name, text in files.items():
        Path(name).write_text(text)
    assert labels_of(".", "text") == [("one",), ("two",)]
    assert split_of(".") == [["./wavs/a.wav"], ["./wavs/b.wav"]]
