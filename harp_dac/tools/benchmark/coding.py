"""Time our `encode` and `decode` commands beside DAC's own, start-up included."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dac
import soundfile

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.decoding import open_audio
from harp_dac.data.sources.listing import read_collection
from harp_dac.support.errors import UserError
from harp_dac.tools.benchmark.arms import WIDTHS


def compare_coding(source: str, size: str, device: str) -> dict[str, dict[str, float]]:
    """Time DAC's and our `encode` and `decode` commands, and measure the coded files' sizes.

    Both get the same random weights, and WAV copies, since stock `dac` skips other formats.
    `source` is a folder or a list of audio files, and the model's `size` is `paper` or `small`.

    Returns:
        For `stock` and `harp_dac`: `encode_seconds`, `decode_seconds` and the tokens' `bytes`,
        their ratios to stock's, and the audio's `files` and `channel_seconds`.

    Raises:
        UserError: if a file cannot be read, or a command fails.
    """
    found: dict[str, dict[str, float]] = {"stock": {}, "harp_dac": {}}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        weights = f"{scratch}/weights.pth"
        audio = _copy_as_waves(source, folder / "audio")
        dac.DAC(**WIDTHS[size]).save(weights, package=False)
        # Each package goes first once.
        for action, names in {"encode": list(found), "decode": list(reversed(found))}.items():
            for name in names:
                given = folder / ("audio" if action == "encode" else f"{name}-encode")
                if name == "stock":
                    words = ["dac", action, str(given), "--weights_path", weights]
                else:
                    words = [f"harp_dac.{action}", str(given), "--weights", weights]
                words += ["--output", f"{scratch}/{name}-{action}", "--device", device]
                found[name][f"{action}_seconds"] = _time_command(words)
        for name, own in found.items():
            own["bytes"] = sum(p.stat().st_size for p in folder.glob(f"{name}-encode/**/*dac"))
    stock = found["stock"]
    return {
        name: {
            "encode_speed_ratio": stock["encode_seconds"] / own["encode_seconds"],
            "decode_speed_ratio": stock["decode_seconds"] / own["decode_seconds"],
            "size_ratio": own["bytes"] / stock["bytes"],
            **own,
            **audio,
        }
        for name, own in found.items()
    }


def _copy_as_waves(source: str, folder: Path) -> dict[str, float]:
    """Copy the audio in `source` to `folder` as WAV. Return its `files` and `channel_seconds`."""
    collection = read_collection(source)
    collection.print_remarks()
    files = collection.files
    seconds = 0.0
    folder.mkdir()
    for index, name in enumerate(files):
        try:
            with open_audio(name) as file:
                samples = file.read_channels(0, file.frames)
        except UnreadableAudio as cause:
            raise UserError(f"{name}: {cause}") from None
        soundfile.write(folder / f"{index}.wav", samples, file.rate, "FLOAT")
        seconds += samples.size / file.rate
    return {"files": len(files), "channel_seconds": seconds}


def _time_command(words: list[str]) -> float:
    """Run `python -m` with `words`, and return the seconds that it took."""
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", *words], capture_output=True, text=True)
    if done.returncode:
        raise UserError(f"python -m {words[0]} failed: {done.stderr.strip()[-300:]}")
    return time.perf_counter() - started
