"""A metric's native code may overflow, fail or crash without ending the evaluation."""

import importlib

import numpy as np
import pesq
import psutil
import pytest
from estimating import rows, scored
from evaluating import means
from speech import RATE, SENTENCES, noise, spoken, write

from harp_dac.evaluation.metrics import perceptual
from harp_dac.evaluation.metrics.worker import Worker

pytestmark = pytest.mark.usefixtures("here")


def test_pesq_of_more_words_than_its_table_holds(here):
    word = np.pad(spoken(SENTENCES[1])[2400:6080], (0, 3680))
    clean = np.tile(word, 64)
    noisy = clean + 1e-3 * noise(len(clean))
    write(here / "ref/a.wav", clean)
    write(here / "e/a.wav", noisy)
    summary = scored("e", metrics=["pesq"])
    half = pesq.pesq(RATE, clean[: 32 * len(word)], noisy[: 32 * len(word)], "wb")
    assert means(summary, "pesq") == [pytest.approx(half, abs=0.05)] and not summary["problems"]


def test_a_crash_in_native_code_costs_one_score_and_is_not_cached(here, monkeypatch):
    (here / "fragile.py").write_text(
        "import os, signal\n"
        "def metric(reference, estimate, rate):\n"
        "    os.write(1, b'\\n')\n"
        "    if estimate.max() > 1:\n"
        "        os.kill(os.getpid(), signal.SIGKILL)\n"
        "    return 4.0\n"
    )
    monkeypatch.syspath_prepend(here)
    monkeypatch.setitem(perceptual.PERCEPTUAL_METRICS, "pesq", __import__("fragile").metric)
    harmless = 0.1 * noise(RATE)
    fatal = 9 * noise(RATE)
    pairs = {"a": (harmless, fatal), "b": (fatal, fatal), "c": (harmless, harmless)}
    for name, (reference, estimate) in pairs.items():
        write(here / f"ref/{name}.wav", reference)
        write(here / f"e/{name}.wav", estimate)
    children = psutil.Process().children()
    summary = scored("e", metrics=["pesq"])
    assert [row["pesq"] for row in rows()] == ["1", "", "4"]  # Only b's reference is to blame.
    crashed = {row["file"] for row in summary["problems"] if "crashed" in row["problem"]}
    assert crashed == {"a.wav", "b.wav"}
    assert psutil.Process().children() == children
    (here / "sound.py").write_text("def metric(*_):\n    return 3.0\n")
    importlib.invalidate_caches()
    monkeypatch.setitem(perceptual.PERCEPTUAL_METRICS, "pesq", __import__("sound").metric)
    scored("e", metrics=["pesq"])
    assert [row["pesq"] for row in rows()] == ["3", "3", "4"]


def test_the_worker_passes_on_an_error_and_goes_on():
    worker = Worker()
    with pytest.raises(ZeroDivisionError):
        worker.call(divmod, 1, 0)
    assert worker.call(divmod, 7, 2) == (3, 1)
    worker.close()
