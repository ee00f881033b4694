"""Finding and reading audio."""

import csv
import os
from unittest import mock

import awkward
import numpy as np
import pytest
import soundfile
import torch
from audiotools import AudioSignal
from audiotools.core import util
from audiotools.data.datasets import AudioLoader
from helpers import tiny_config, train_here
from hypothesis import given
from hypothesis import strategies as st

from harp_dac.data.listing import Finder
from harp_dac.data.loader import ExcerptLoader
from harp_dac.data.loudness import loudness, stream_loudness
from harp_dac.data.streams import read_mono
from harp_dac.support.errors import UserError
from harp_dac.training.datasets import Excerpts, list_data


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return awkward.write_all(tmp_path_factory.mktemp("awkward"))


def excerpt(source, seed=0, **options):
    loader = ExcerptLoader([Finder().list_source(str(source))])
    return loader(np.random.RandomState(seed), 44100, 0.5, global_idx=seed, **options)


def assert_is_the_sound(path):
    middle = excerpt(path, offset=1.0)["signal"].audio_data.flatten().numpy()
    whole = np.concatenate(list(read_mono(str(path), 44100)), axis=1)[0, : len(awkward.SOUND)]
    for found, expected in ((middle, awkward.SOUND[44100:66150]), (whole, awkward.SOUND)):
        assert np.linalg.norm(found - expected) < 0.06 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", awkward.SAME)
def test_every_format_loads_as_the_same_sound(files, name):
    assert str(files / "same" / name) in list(Finder().list_source(str(files)))
    assert_is_the_sound(files / "same" / name)


def test_a_run_on_awkward_files_is_finite_and_lists_the_broken_ones(files, tmp_path):
    state = train_here(data=files, save_path=tmp_path, batch_size=8, valid_freq=9)
    assert state.progress.skipped_steps == 0
    with (tmp_path / "skipped_files.csv").open() as table:
        causes = {os.path.basename(row["path"]): row["cause"] for row in csv.DictReader(table)}
    assert causes.keys() == awkward.BROKEN.keys()
    assert all(awkward.BROKEN[name] in cause for name, cause in causes.items())


@pytest.mark.parametrize("suffix", [".mp3", ".flac", ".ogg", ".wav"])
def test_a_cut_off_file_gives_what_it_has(tmp_path, suffix):
    path = awkward.write(tmp_path / f"cut{suffix}", np.tile(awkward.SOUND, 5))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    for seed in range(8):
        item = excerpt(path, seed)
        assert not item["skipped"] and item["signal"].audio_data[..., -2000:].std() > 0.1


def test_a_broken_file_is_replaced_the_same_way_every_time(files):
    first, second = ([excerpt(files, seed) for seed in range(25)] for _ in range(2))
    assert {os.path.basename(item["skipped"][0].path) for item in first if item["skipped"]} == set(
        awkward.BROKEN
    )
    for a, b in zip(first, second, strict=True):
        assert torch.equal(a["signal"].audio_data, b["signal"].audio_data)


def test_too_many_broken_files_stop_the_run(tmp_path):
    for index in range(4):
        awkward.write(tmp_path / f"data/good{index}.wav")
    for index in range(20):
        (tmp_path / f"data/bad{index}.wav").touch()
    with pytest.raises(UserError, match=r"too many unreadable files.*skipped_files\.csv"):
        train_here(data=tmp_path / "data", save_path=tmp_path / "run")


def test_only_the_excerpt_of_a_long_file_is_read(tmp_path):
    path = awkward.write(tmp_path / "long.flac", np.tile(awkward.SOUND, 30))
    with mock.patch.object(
        soundfile.SoundFile, "read", autospec=True, side_effect=soundfile.SoundFile.read
    ) as read:
        excerpt(path)
    assert [call.args[1] for call in read.call_args_list] == [1, 22050]  # its last sample is tried


def test_excerpts_are_those_of_audiotools_loader(collection):
    def info(path):
        return util.Info(soundfile.info(path).samplerate, soundfile.info(path).frames)

    stock = AudioLoader([str(collection)])
    for seed in range(6):
        with mock.patch.object(util, "info", info):
            theirs = stock(np.random.RandomState(seed), 44100, 0.5, global_idx=seed)
        ours = excerpt(collection, seed)
        assert ours["path"] == theirs["path"]
        assert torch.equal(ours["signal"].audio_data, theirs["signal"].audio_data)


@given(st.integers(300, 60000), st.sampled_from([8000, 16000, 44100]), st.integers(-90, 0))
def test_loudness_is_audiotools(length, rate, level):
    rng = np.random.default_rng(length)
    samples = (
        10 ** (level / 20) * rng.standard_normal(length) * np.linspace(0, 1, length) ** 4
    ).astype("f4")
    expected = AudioSignal(samples, rate).loudness().item()
    assert loudness(samples, rate) == pytest.approx(expected, abs=0.05)
    assert stream_loudness(np.array_split(samples, 7), rate) == pytest.approx(
        loudness(samples, rate)
    )


def test_a_channel_is_drawn_if_asked_for_or_if_the_mean_cancels(tmp_path):
    def gains(columns, channel):
        soundfile.write(tmp_path / "a.wav", awkward.SOUND[:, None] * columns, 44100, "FLOAT")
        loader = ExcerptLoader([Finder().list_source(str(tmp_path))], channel=channel)
        items = (loader(np.random.RandomState(n), 44100, 0.1, offset=0) for n in range(20))
        return {
            round(item["signal"].audio_data[0, 0, 9].item() / awkward.SOUND[9], 3) for item in items
        }

    assert gains([1, 0.5, 0], "mean") == {0.5}
    assert gains([1, 0.5, 0], "random") == {1, 0.5}
    assert gains([1, -0.9], "mean") == {1, -0.9}


def test_domains_take_turns_and_transforms_apply(collection):
    folders = {kind: [str(collection / "train" / kind)] for kind in ("voice", "drums")}
    keys = {
        "build_dataset.folders": folders,
        "AudioDataset.duration": 1,
        "BackgroundNoise.sources": [str(collection)],
    }
    config = tiny_config(
        keys=keys
        | {
            "build_transform.augment": ["BackgroundNoise", "TimeNoise"],
            "VolumeNorm.db": "const -30",
        }
    )
    data = Excerpts(config, "train", list_data(config).domains["train"])
    batch = data.batch(range(4))
    assert [path.split("/")[-2] for path in batch.paths] == ["voice", "drums"] * 2
    assert AudioSignal(batch.audio, 44100).loudness().tolist() == pytest.approx([-30] * 4, abs=0.3)
    assert torch.equal(data.batch([3]).audio[0], batch.audio[3])
