"""How estimates are paired with their references, and at which rate they are compared."""

from pathlib import Path

import pytest
import soundfile
import soxr
from estimating import rows, scored
from evaluating import means
from speech import RATE, noise, write

from harp_dac import evaluate as command

pytestmark = pytest.mark.usefixtures("here")


def listed(name, pairs):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("".join(f"{key} {value}\n" for key, value in pairs))


@pytest.mark.parametrize("order", [(0, 2, 1), (1, 2, 0), (2, 1, 0)])
def test_kaldi_lists_are_paired_by_key(here, order):
    sounds = [0.1 * noise(4000, seed) for seed in range(3)]
    listed("ref.scp", [(f"u{n}", write(here / f"r/{n}.wav", sounds[n])) for n in range(3)])
    files = [(f"u{n}", write(here / f"e/{m}.wav", sounds[n])) for n, m in enumerate(order)]
    listed("e.scp", [*files, ("other", files[0][1])])
    summary = scored("e.scp", reference="ref.scp")
    assert [(row["key"], row["si_sdr"]) for row in rows()] == [(f"u{n}", "120") for n in range(3)]
    (problem,) = summary["problems"]
    assert "no reference" in problem["problem"]


def test_segments_meet_a_list_or_a_folder_by_their_utterances(here):
    sound = 0.1 * noise(RATE)
    listed("data/wav.scp", [("rec", write(here / "long.wav", sound))])
    listed("data/segments", [("b", "rec 0 0.5"), ("a", "rec 0.5 1")])
    files = [
        ("b", write(here / "e/b.wav", sound[:8000])),
        ("a", write(here / "e/a.wav", sound[8000:])),
    ]
    listed("e.scp", files)
    assert means(scored("list=e.scp", "e", reference="data"), "si_sdr") == [120, 120]
    listed("e.scp", [*files, ("a", files[0][1])])
    assert "ambiguous" in scored("e.scp", reference="data")["problems"][0]["problem"]


def test_a_folder_that_mirrors_a_kaldi_list_is_still_paired_by_path(here):
    listed("ref.scp", [(f"u{n}", write(here / f"r/{n}.wav", noise(4000, n))) for n in range(2)])
    assert means(scored("r", reference="ref.scp"), "si_sdr") == [120]


def test_without_a_model_each_file_is_compared_at_its_references_rate(here, capsys):
    for rate in (16000, 24000):
        clean = 0.1 * noise(rate // 2)
        write(here / f"ref/{rate}.wav", clean, rate)
        write(here / f"e/{rate}.wav", 0.1 * clean, rate)
    command.main("--reference ref --estimate e --output out --metrics --examples 0 --as_is".split())
    assert "at 24000 Hz, or at a reference's own rate of 16000 Hz" in capsys.readouterr().out
    # A tenth of the level is 1 in log10 at each of seven scales, but for empty mel filters.
    distances = [float(row["mel_distance"]) for row in rows()]
    assert distances == pytest.approx([7, 7], abs=0.05)
    soundfile.write("e/16000.wav", soxr.resample(0.01 * noise(8000), 16000, 48000), 48000)
    assert scored("e/16000.wav", reference="ref/16000.wav")["sample_rate"] == 16000
