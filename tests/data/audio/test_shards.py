"""Audio in tar shards is read in place, through a cached index."""

import io
import os
import shutil
import tarfile

import awkward
import numpy as np
import pytest
from helpers import assert_identical_checkpoints, train_here
from listing import files_of, labels_of, read

from harp_dac.data.audio import shards
from harp_dac.data.audio.decoding import open_audio, probe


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
    listed = list(files_of(f"{tmp_path}/s-{{08..09}}.tar"))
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
    assert len(files_of(str(shard))) == 3
    os.truncate(shard, members["k0.flac"].stat().st_size + 5000)
    found = read(str(shard))
    assert list(found.files) == [f"{shard}/k0.flac"]
    assert "not a whole" in found.reading.skipped[0].cause


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_in_a_shard_is_named_as_left_out(tmp_path, link):
    link(awkward.write(tmp_path / "k0.flac"), tmp_path / "twin.flac")
    with tarfile.open(tmp_path / "s.tar", "w") as tar:
        for name in ("k0.flac", "twin.flac"):
            tar.add(tmp_path / name, name)
    found = read(f"{tmp_path}/s.tar")
    assert list(found.files) == [f"{tmp_path}/s.tar/k0.flac"]
    [entry] = found.left_out
    assert entry.path == f"{tmp_path}/s.tar/twin.flac" and "link" in entry.cause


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


def test_a_shards_members_label_its_audio(tmp_path):
    wave = awkward.write(tmp_path / "a.wav").read_bytes()
    contents = {"u.wav": wave, "u.json": b'{"Sentence": "one", "speaker": 7}', "v.audio.wav": wave}
    contents |= {"v.txt": b"two\n", "w.wav": wave, "w.txt": b"Gr\xfc\xdfe"}
    with tarfile.open(tmp_path / "s.tar", "w") as tar:
        for name, content in contents.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    assert labels_of(tmp_path / "s.tar", "text", "speaker") == [("one", "7"), ("two", None)]
    assert "w.txt: it is not UTF-8" in read(tmp_path / "s.tar").reading.skipped[0].cause
