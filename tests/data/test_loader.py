"""The excerpts that training draws from audio files, including awkward and broken ones."""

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
from audiotools.data import transforms
from audiotools.data.datasets import AudioLoader
from helpers import noise, tiny_config, train_here
from listing import files_of

from harp_dac.data.audio.streams import read_mono
from harp_dac.data.loader import ExcerptLoader, _Excerpt
from harp_dac.support.errors import UserError
from harp_dac.training.collection import list_data
from harp_dac.training.datasets import Excerpts


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return awkward.write_all(tmp_path_factory.mktemp("awkward"))


def excerpt(source, seed=0, **options):
    """Load half a second at 44.1 kHz, as the example number `seed` of `source`."""
    loader = ExcerptLoader([files_of(str(source))])
    return loader(np.random.RandomState(seed), 44100, 0.5, global_idx=seed, **options)


def assert_is_the_sound(path):
    middle = excerpt(path, offset=1.0)["signal"].audio_data.flatten().numpy()
    whole = np.concatenate(list(read_mono(str(path), 44100)), axis=1)[0, : len(awkward.SOUND)]
    for found, expected in ((middle, awkward.SOUND[44100:66150]), (whole, awkward.SOUND)):
        assert np.linalg.norm(found - expected) < 0.06 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", awkward.SAME)
def test_every_format_loads_as_the_same_sound(files, name):
    assert str(files / "same" / name) in list(files_of(str(files)))
    assert_is_the_sound(files / "same" / name)


@pytest.mark.slow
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
    samples = np.concatenate(list(read_mono(str(path), 44100)), axis=1)[0]
    assert len(samples) > 3 * 44100 and samples[-2000:].std() > 0.1


def test_a_broken_file_is_replaced_the_same_way_every_time(files):
    first = [excerpt(files, seed) for seed in range(25)]
    second = [excerpt(files, seed) for seed in range(25)]
    replaced = {os.path.basename(item["skipped"][0].path) for item in first if item["skipped"]}
    assert replaced == set(awkward.BROKEN)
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
    # Opening a FLAC file reads its last sample, to see whether it was cut off.
    samples_read = [call.args[1] for call in read.call_args_list]
    assert samples_read == [1, 22050]


def test_excerpts_are_those_of_audiotools_loader(collection):
    def info(path):
        """Stand in for audiotools' own, which no longer works with today's torchaudio."""
        return util.Info(soundfile.info(path).samplerate, soundfile.info(path).frames)

    stock = AudioLoader([str(collection)])
    for seed in range(6):
        with mock.patch.object(util, "info", info):
            theirs = stock(np.random.RandomState(seed), 44100, 0.5, global_idx=seed)
        ours = excerpt(collection, seed)
        assert ours["path"] == theirs["path"]
        assert torch.equal(ours["signal"].audio_data, theirs["signal"].audio_data)


def test_a_channel_is_drawn_if_asked_for_or_if_the_mean_cancels(tmp_path):
    def gains(channel_gains, channel):
        """Write the sound at a gain for each channel, and return the gains of 20 excerpts."""
        soundfile.write(tmp_path / "a.wav", awkward.SOUND[:, None] * channel_gains, 44100, "FLOAT")
        loader = ExcerptLoader([files_of(str(tmp_path))], channel=channel)
        found = set()
        for seed in range(20):
            signal = loader(np.random.RandomState(seed), 44100, 0.1, offset=0)["signal"]
            found.add(round(signal.audio_data[0, 0, 9].item() / awkward.SOUND[9], 3))
        return found

    assert gains([1, 0.5, 0], "mean") == {0.5}
    assert gains([1, 0.5, 0], "random") == {1, 0.5}
    assert gains([1, -0.9], "mean") == {1, -0.9}


def test_domains_take_turns_and_transforms_apply(collection):
    folders = {kind: [str(collection / "train" / kind)] for kind in ("voice", "drums")}
    keys = {
        "build_dataset.folders": folders,
        "AudioDataset.duration": 1,
        "BackgroundNoise.sources": [str(collection)],
        "build_transform.augment": ["BackgroundNoise", "TimeNoise"],
        "VolumeNorm.db": "const -30",
    }
    config = tiny_config(keys=keys)
    data = Excerpts(config, "train", list_data(config).domains["train"])
    batch = data.batch(range(4))
    assert [path.split("/")[-2] for path in batch.paths] == ["voice", "drums"] * 2
    assert AudioSignal(batch.audio, 44100).loudness().tolist() == pytest.approx([-30] * 4, abs=0.3)
    # An example does not depend on the others in its batch.
    assert torch.equal(data.batch([3]).audio[0], batch.audio[3])


def test_a_transform_may_return_a_plain_signal_for_an_excerpt():
    silence = transforms.Silence(prob=1.0)
    excerpt = _Excerpt(noise(1), 44100)
    assert not silence(excerpt, **silence.batch_instantiate([0])).audio_data.any()
