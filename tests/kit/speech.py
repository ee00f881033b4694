"""Speech that a test can make for itself, and the pretrained models that listen to it."""

import functools
import io
import shutil
import subprocess

import huggingface_hub
import numpy as np
import pytest
import soundfile
import soxr

from harp_dac.support.errors import UserError

RATE = 16000
SENTENCES = [
    "The weather is very nice today, and we are going to the park.",
    "Please open the window.",
    "My brother is reading a book about history.",
]
WHISPER = "openai/whisper-tiny"


@functools.cache
def spoken(text, voice="en-us"):
    if not shutil.which("espeak-ng"):
        pytest.skip("needs espeak-ng")
    words = ["espeak-ng", "-v", voice, "-s", "150", "--stdout", text]
    wave = subprocess.run(words, capture_output=True, check=True).stdout
    samples, rate = soundfile.read(io.BytesIO(wave), dtype="float32")
    return 0.5 * soxr.resample(samples, rate, RATE)


def noise(length, seed=0):
    return np.random.default_rng(seed).standard_normal(length).astype("f4")


def write(path, samples, rate=RATE):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate, "FLOAT")
    return str(path)


def from_hub(load, name):
    """Skip the test only if the hub does not answer at all. Any other failure is a failure."""
    try:
        return load(name, "cpu")
    except UserError:
        try:
            huggingface_hub.get_hf_file_metadata(huggingface_hub.hf_hub_url(name, "config.json"))
        except Exception as error:
            if getattr(error, "response", None) is None:
                pytest.skip(f"needs {name}, and the Hugging Face hub cannot be reached")
        raise
