"""Listing a folder's files, and holding a long list in little memory."""

import os
import pickle
import tracemalloc

import awkward
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from listing import read

from harp_dac.data.loader import ExcerptLoader
from harp_dac.data.sources import filelist
from harp_dac.data.sources.filelist import FileList
from harp_dac.support import on_disk


def test_links_are_followed_once_and_a_dead_one_is_named(tmp_path):
    awkward.write(tmp_path / "elsewhere/a.wav")
    (tmp_path / "data").mkdir()
    for name, target in [("in", "elsewhere"), ("loop", "data"), ("gone", "unmounted")]:
        (tmp_path / "data" / name).symlink_to(tmp_path / target)
    found = read(str(tmp_path / "data"))
    assert list(found.files) == [str(tmp_path / "data/in/a.wav")]
    assert [os.path.basename(entry.path) for entry in found.reading.skipped] == ["gone"]


@given(st.lists(st.binary(min_size=1, max_size=5).filter(lambda name: b"\0" not in name)))
def test_a_file_list_is_the_sorted_names(names):
    names = list(map(os.fsdecode, names))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(on_disk, "_MAX_BYTES_IN_MEMORY", 16)
        patch.setattr(filelist, "_CHUNK_ROWS", 3)
        files = pickle.loads(pickle.dumps(FileList("", ((name, "{}") for name in sorted(names)))))
        assert list(files) == [files[n] for n in range(len(names))] == sorted(names)
        assert list(files.where(np.arange(len(names)) % 2 == 0)) == sorted(names)[::2]


def test_a_loader_holds_no_memory_for_a_long_list():
    tracemalloc.start()
    loader = ExcerptLoader([FileList("", ((f"/audio/{n}.wav", "") for n in range(140_000)))])
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 100_000 and len(loader.lists[0]) == 140_000
