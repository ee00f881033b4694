"""Which files of a collection are for training, for validation and for testing."""

import os

import pytest
from helpers import tiny_config
from ramps import tree

from harp_dac.data.sources.listing import Finder
from harp_dac.support.errors import UserError
from harp_dac.training.collection import list_data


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
