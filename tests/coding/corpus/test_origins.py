"""A repeated `encode` or `decode` counts an output as done only if it was made from that input."""

import json
import re
import shutil
import tarfile

import awkward
import numpy as np
import pytest
import soundfile
from codecs_for_tests import call, lively_dac, saved, white
from helpers import ROOT

from harp_dac import UserError, decode, encode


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
    for other in "bc":
        with pytest.raises(UserError, match="1 input"):
            counts(encode, other, "t")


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
