"""STOI, PESQ and ViSQOL, against their own packages."""

import os
import subprocess
import sys

import pesq
import pystoi
import pytest
import soundfile
import soxr
from known_signals import RATE, white

from harp_dac.evaluation.metrics import perceptual


def test_perceptual_scores_are_their_packages(collection):
    clean = soxr.resample(
        soundfile.read(collection / "val/voice/0001.wav", dtype="float32")[0], RATE, 16000
    )
    noisy = clean + 0.05 * white(len(clean))
    assert perceptual.score("stoi", clean, noisy, 16000) == pytest.approx(
        pystoi.stoi(clean, noisy, 16000), abs=1e-5
    )
    assert perceptual.score("pesq", clean, noisy, 16000) == pytest.approx(
        pesq.pesq(16000, clean, noisy, "wb"), abs=1e-3
    )
    for name in ("visqol", "visqol_speech"):
        same, worse = (
            perceptual.score(name, clean[:24000], x[:24000], 16000) for x in (clean, noisy)
        )
        assert 1 <= worse < same - 0.2 and 4.5 < same <= 5


@pytest.mark.slow
def test_visqol_leaves_the_callers_threads_as_they_were():
    """Numba sets them only as it starts, so this needs a new process."""
    program = (
        "import numpy, torch\n"
        "import numba  # as librosa does; it then uses OpenMP\n"
        "from harp_dac.evaluation.metrics.perceptual import score\n"
        "torch.set_num_threads(1)\n"
        "print(torch.get_num_threads())\n"
        "audio = numpy.random.default_rng(0).normal(0, 0.1, 16000).astype('float32')\n"
        "print(score('visqol_speech', audio, audio, 16000) > 4, torch.get_num_threads())"
    )
    environment = os.environ | {"NUMBA_NUM_THREADS": "2"}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert output.split() == ["1", "True", "1"]
