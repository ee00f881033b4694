"""In every format, an excerpt must be a slice of the whole, and the whole must match FFmpeg's."""

import functools
import shutil
import subprocess

import awkward
import numpy as np
import pytest
import soundfile
from hypothesis import example, given, settings
from hypothesis import strategies as st

from harp_dac.data.audio import decoding, ffmpeg
from harp_dac.data.audio.base import UnreadableAudio, reading_excerpts
from harp_dac.data.audio.decoding import open_audio

pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="its inputs need ffmpeg")
# These are the options with which FFmpeg encodes each file. One whose name starts with "piped" is
# written to a pipe, so its header gives no length.
FORMATS = {
    **dict.fromkeys(["a.flac", "a.mp3", "a.mp2", "a.ogg", "a.opus", "-a b.m4a", "a.aac"], ""),
    **dict.fromkeys(["a.webm", "a.mka", "a.ac3", "a.wma", "a.wv", "a.tta", "film.MP4"], ""),
    "vbr-no-header.mp3": "-q:a 4 -write_xing 0",
    "cbr-no-header.mp3": "-write_xing 0",
    "low.mp3": "-ar 16000 -b:a 8k",
    "lowest.mp3": "-ar 24000 -b:a 8k",
    "aac-inside.mp3": "-c:a aac -f adts",
    "flac-inside.ogg": "-c:a flac",
    "speex.ogg": "-c:a libspeex -ar 32000",
    "silk.opus": "-b:a 8k",
    "uneven.opus": "-af asetpts=PTS-600*gte(T\\,2.5)",
    "alac.m4a": "-c:a alac",
    "gsm.wav": "-ac 1 -ar 8000 -c:a libgsm_ms",
    "adpcm.wav": "-c:a adpcm_ms",
    "piped.flac": "-f flac",
    "piped.webm": "-f webm",
    "piped.wav": "-f wav",
}
# A "joined" file is that file twice in a row, and a "cut" one is its first four fifths.
DAMAGED = [
    f"{how} a.{end}" for how in ("joined", "cut") for end in ("mp3", "aac", "ogg", "opus", "flac")
]


def ffmpeg_command(source, *options):
    words = ["ffmpeg", "-v", "quiet", "-i", source, *options]
    return subprocess.run(words, capture_output=True).stdout


def decoded_by_ffmpeg(path):
    """Return the samples of all channels, interleaved."""
    return np.frombuffer(ffmpeg_command(path, "-f", "f32le", "-"), "<f4")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Return a function that makes a file of FORMATS or DAMAGED, and returns its path."""
    folder = tmp_path_factory.mktemp("formats")
    noise = np.random.default_rng(0).normal(size=44100)
    sound = np.concatenate([0.1 * noise, awkward.SOUND, 0 * noise, awkward.SOUND[::-1]])
    soundfile.write(folder / "source.wav", sound[:, None] * [1, 0.5], 44100)

    @functools.cache
    def make(name):
        path = folder / name
        damage, _, original = name.partition(" ")
        if damage == "joined":
            path.write_bytes(2 * make(original).read_bytes())
        elif damage == "cut":
            data = make(original).read_bytes()
            path.write_bytes(data[: 4 * len(data) // 5])
        elif name.startswith("piped"):
            path.write_bytes(ffmpeg_command(folder / "source.wav", *FORMATS[name].split(), "-"))
        else:
            ffmpeg_command(folder / "source.wav", *FORMATS[name].split(), path)
        return path

    return make


def whole(path):
    """Read all of a file with our decoder, as [samples, channels]."""
    with open_audio(str(path)) as file:
        samples = np.concatenate(list(file.blocks(30000)))
        assert len(samples) == file.frames
        return samples


@pytest.mark.parametrize("name", [*FORMATS, *DAMAGED])
def test_excerpts_are_slices_of_a_whole_that_is_ffmpegs(made, name, monkeypatch):
    path = made(name)
    samples = whole(path)
    is_chained = name.startswith("joined") and not name.endswith(("mp3", "aac"))
    if is_chained:  # FFmpeg's own versions disagree about the samples at such a joint.
        theirs = np.tile(decoded_by_ffmpeg(made(name.removeprefix("joined "))), 2)
    else:
        theirs = decoded_by_ffmpeg(path)
    assert samples.size == theirs.size
    assert np.std(samples.flatten() - theirs) < 1e-3 * theirs.std()

    monkeypatch.setattr(ffmpeg, "HELD_SECONDS", 1)  # as if the file were long
    indexed = whole(path)
    assert np.std(indexed - samples) < 0.25 * samples.std()  # some codecs draw noise

    # An excerpt is given as its place, from 0 to 1, and its number of samples.
    @settings(max_examples=6)
    @given(st.lists(st.tuples(st.floats(0, 1), st.integers(1, 70000)), min_size=1, max_size=4))
    @example([(0.3, 16758), (0.6, 16758), (0.97, 9000), (0.49, 20000), (0, 1)])
    def check_excerpts(excerpts):
        with open_audio(str(path)) as file:
            for place, count in excerpts:
                start = int(place * file.frames)
                found = file.read_channels(start, count)
                np.testing.assert_allclose(found, indexed[start : start + count], atol=1e-5)

    check_excerpts()


def test_an_mp3_whose_header_names_no_encoder_keeps_its_first_samples(made, tmp_path):
    data = bytearray(made("a.mp3").read_bytes())
    header = data.index(b"Info")
    data[header + 120 : header + 156] = bytes(36)  # This erases the encoder's name and details.
    data[header + 11] += 1  # Some encoders include the header's own frame in the count of frames.
    (tmp_path / "a.mp3").write_bytes(data)
    theirs = decoded_by_ffmpeg(tmp_path / "a.mp3")
    np.testing.assert_allclose(whole(tmp_path / "a.mp3").flatten(), theirs, atol=0.01)


def test_streams_of_other_rates_and_channels_are_joined(tmp_path):
    for ending in ("mp3", "ogg", "flac"):
        parts = [(44100, 2), (16000, 1), (44100, 2)]
        files = [
            awkward.write(tmp_path / f"{index}.{ending}", rate=rate, channels=channels)
            for index, (rate, channels) in enumerate(parts)
        ]
        (tmp_path / "all").write_bytes(b"".join(file.read_bytes() for file in files))
        samples = whole(tmp_path / "all")
        assert samples.shape == (pytest.approx(6 * 44100, rel=0.05), 2)
        assert samples[100000:170000].std() == pytest.approx(awkward.SOUND.std(), rel=0.03)
        with open_audio(str(tmp_path / "all")) as file:
            np.testing.assert_allclose(
                file.read(80000, 50000), samples[80000:130000].mean(1), atol=1e-5
            )


def test_a_long_file_is_decoded_whole_only_once(made, tmp_path, monkeypatch):
    monkeypatch.setattr(ffmpeg, "HELD_SECONDS", 1)
    path = shutil.copy(made("a.webm"), tmp_path)
    expected = whole(path)
    decoding._plans.clear()  # as in another process
    # Any pass over the whole file would now fail.
    monkeypatch.setattr(ffmpeg, "survey", None)
    monkeypatch.setattr(ffmpeg.Indexed, "_packets_without_seeking", None)
    with open_audio(path) as file:
        np.testing.assert_array_equal(file.read_channels(200000, 999), expected[200000:200999])


def test_neither_a_name_nor_a_playlist_opens_anything_else(made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(made("a.aac"), "a.aac")
    shutil.copy(made("a.webm"), "file:a.aac")
    assert len(whole("file:a.aac")) == len(whole(made("a.webm"))) != len(whole("a.aac"))
    playlists = [
        "ffconcat version 1.0\nfile a.aac\n",
        f"#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\n{tmp_path}/a.aac\n#EXT-X-ENDLIST\n",
    ]
    for text in playlists:
        (tmp_path / "list.m4a").write_text(text)
        with pytest.raises(UnreadableAudio, match="format not recognised"):
            whole("list.m4a")
    with pytest.raises(UnreadableAudio, match="No such file"):
        whole("concat:a.aac|a.aac")


@pytest.mark.parametrize("name", ["a.mp3", "low.mp3", "vbr-no-header.mp3", "a.aac"])
def test_a_short_file_gives_training_the_same_samples_with_an_index(made, tmp_path, name, capfd):
    path = shutil.copy(made(name), tmp_path)
    expected = whole(path)
    for start in range(0, len(expected), 9001):
        with reading_excerpts(), open_audio(path) as file:
            found = file.read_channels(start, 5000)
        np.testing.assert_allclose(found, expected[start : start + 5000], atol=1e-6)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("name", ["a.wav", "a.aiff", "a.flac", "a.mp3", "a.wv"])
def test_a_file_much_shorter_than_its_header_says_is_a_problem(made, monkeypatch, name):
    monkeypatch.setitem(FORMATS, name, "")
    assert "cut off" in decoding.probe(str(made(f"cut {name}")))


def test_a_whole_file_is_never_called_cut_off(made):
    assert [name for name in FORMATS if decoding.probe(str(made(name)))] == []
