"""This module writes the unusual and broken audio files that real collections hold."""

import numpy as np
import soundfile
import soxr

RATE = 44100
TIME = np.arange(2 * RATE) / RATE
# Two seconds of a rising tone and a steady one.
SOUND = 0.3 * np.sin(2 * np.pi * (200 + 150 * TIME) * TIME) + 0.1 * np.sin(2 * np.pi * 1700 * TIME)

# Each of these files holds SOUND, and is written with these options.
SAME = {
    "plain.wav": {},
    "LOUD.WAV": {},
    "été 夜 [1], $x.flac": {},
    "bytes.wav": {"subtype": "PCM_U8"},
    "big.w64": {"subtype": "DOUBLE"},
    "mac.aif": {"format": "AIFF"},
    "mac.caf": {},
    "vorbis.ogg": {},
    "opus.opus": {"format": "OGG", "subtype": "OPUS", "rate": 48000},
    "mpeg.mp3": {},
    "flac-inside.wav": {"format": "FLAC"},
    "six.wav": {"channels": 6},
    "mulaw.au": {"subtype": "ULAW", "rate": 8000},
    "high.flac": {"rate": 96000},
}
# Each of these files is unreadable, and its cause must contain these words.
BROKEN = {
    "no-samples.wav": "no samples",
    "nan.wav": "NaN",
    "cut.mp3": "cut off",
    "empty.wav": "empty",
    "cut-header.wav": "cannot be decoded",
    "page.mp3": "format not recognised",
    "slow.wav": "sample rate is 1 Hz",
}


def write(path, samples=SOUND, rate=RATE, channels=1, **options):
    """Write `samples`, given at RATE, at another `rate` and in every one of `channels`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    samples = soxr.resample(samples, RATE, rate) if rate != RATE else samples
    soundfile.write(path, np.tile(samples[:, None], channels), rate, **options)
    return path


def write_all(folder):
    """Fill `same/` with SAME, `broken/` with BROKEN, and `edge/` with extreme but valid files."""
    for name, options in SAME.items():
        write(folder / "same" / name, **options)
    edge = folder / "edge"
    broken = folder / "broken"
    write(edge / "tiny.wav", SOUND[:200])
    write(edge / "silence.wav", 0 * SOUND)
    write(edge / "hot.wav", 50 * SOUND, subtype="FLOAT")
    write(edge / "offset.wav", SOUND + 0.5)
    write(broken / "no-samples.wav", SOUND[:0])
    whole = (folder / "same/mpeg.mp3").read_bytes()
    (broken / "cut.mp3").write_bytes(whole[: len(whole) // 4])
    write(broken / "nan.wav", SOUND * np.nan, subtype="FLOAT")
    (broken / "empty.wav").touch()
    (broken / "cut-header.wav").write_bytes((folder / "same/plain.wav").read_bytes()[:18])
    (broken / "page.mp3").write_text("<html>Not found</html>")
    soundfile.write(broken / "slow.wav", SOUND, 1)
    (broken / "._plain.wav").write_bytes(b"\x00\x05\x16\x07" + bytes(200))
    return folder
