"""Preparing and scoring a MUSHRA test. The ratings here are made up."""

import csv
import json
import shutil
from pathlib import Path

import awkward
import numpy as np
import pytest
import soundfile
import yaml
from evaluating import white
from helpers import tiny_dac

from harp_dac import listen
from harp_dac.support.errors import UserError
from harp_dac.tools.listening.ratings import read_ratings
from harp_dac.tools.listening.results import screen_listeners

HEADER = "session_test_id,age,session_uuid,trial_id,rating_stimulus,rating_score,"
HEADER += "rating_time,rating_comment\n"


def ratings(listeners=8, trials=10):
    """Ratings that pass screening. Listener n rates harp 10 + n points above the other systems."""
    usual = {"reference": 100, "anchor35": 10, "anchor70": 40, "dac": 50, "harp": 60, "opus": 50}
    return {
        (f"L{n}", f"t{t}", name): float(score + (n if name == "harp" else 0))
        for n in range(listeners)
        for t in range(trials)
        for name, score in usual.items()
    }


def as_webmushra(found):
    return HEADER + "".join(
        f'x,30,{n},{t},{name},{score:g},9,"a, b"\n' for (n, t, name), score in found.items()
    )


def test_prepare_writes_matched_blind_stimuli_and_a_config(collection, tmp_path):
    tiny_dac(sample_rate=16000).save(tmp_path / "a<b>.pth", package=False)
    words = ["--reference", collection / "val", "--output", tmp_path, "--items", 3, "--seconds", 1]
    words += ["--weights", tmp_path / "a<b>.pth", "--estimate", collection / "val"]
    listen.main(["prepare", *map(str, words)])
    config = (tmp_path / "configs/harp-dac.yaml").read_text()
    assert "\n-\n  - random\n" in config  # webMUSHRA cannot read "- - random"
    _, (order, *trials), finish = yaml.safe_load(config)["pages"]
    assert order == "random" and len(trials) == 6 and finish["writeResults"]
    assert list(trials[0]["stimuli"]) == ["a-b_5.0kbps", "val_given"]
    for trial in trials:
        assert trial["randomize"] and trial["createAnchor35"] and trial["createAnchor70"]
        sounds = [
            soundfile.read(tmp_path / path)
            for path in [trial["reference"], *trial["stimuli"].values()]
        ]
        assert {(sound.shape, rate) for sound, rate in sounds} == {((48000,), 48000)}
        reference, _, estimate = (sound for sound, _ in sounds)
        np.testing.assert_array_equal(reference, estimate)
    with (tmp_path / "harp-dac-key.csv").open() as key:
        assert len({row["file"].split("/")[0] for row in csv.DictReader(key)}) == 3


def test_preparing_again_continues_and_never_changes_a_test(collection, tmp_path):
    def prepare(*more):
        words = ["--reference", collection / "val", "--weights", tmp_path / "w.pth"]
        words += ["--output", tmp_path / "out", "--items", 2, "--seconds", 1, *more]
        listen.main(["prepare", *map(str, words)])

    def files():
        return {path: path.read_bytes() for path in tmp_path.glob("out/**/*.*")}

    tiny_dac(sample_rate=16000).save(tmp_path / "w.pth", package=False)
    prepare()
    config = tmp_path / "out/configs/harp-dac.yaml"
    whole = files()
    config.unlink()  # It is written last, so this is what an interruption leaves.
    prepare()
    assert files() == whole

    # A user's edit to the config survives, and a lost stimulus is written again.
    config.write_text(config.read_text().replace("Welcome", "Willkommen"))
    whole = files()
    next(tmp_path.glob("out/configs/*/*.wav")).unlink()
    prepare()
    assert files() == whole

    def assert_refused(*more):
        with pytest.raises(UserError, match="ratings may refer to it"):
            prepare(*more)
        assert files() == whole

    assert_refused("--seed", 1)
    assert_refused("--items", 1)
    assert_refused("--seconds", 1.5)
    tiny_dac(seed=1, sample_rate=16000).save(tmp_path / "w.pth", package=False)
    assert_refused()


def test_a_test_of_estimates_that_have_changed_is_another_test(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = "prepare --reference a.wav --estimate e.wav --output out --seconds 1".split()
    awkward.write(tmp_path / "a.wav")
    awkward.write(tmp_path / "e.wav")
    listen.main(words)
    awkward.write(tmp_path / "e.wav", awkward.SOUND + 0.1 * white(0, len(awkward.SOUND)))
    with pytest.raises(UserError, match=r"\.wav differs"):
        listen.main(words)


def test_screening_follows_the_recommendation():
    found = ratings()
    for trial in ("t0", "t1"):
        found["L0", trial, "reference"] = 89  # 20% of the trials
        found["L1", trial, "anchor70"] = 91
        found["L2", trial, "reference"] = found["L2", trial, "anchor70"] = 90
    found["L3", "t0", "reference"] = 0  # 10%
    for listener in ("L4", "L5", "L6"):  # over a quarter of the listeners: these count for nobody
        found[listener, "t8", "anchor70"] = found[listener, "t9", "anchor70"] = 100
    assert screen_listeners(found).keys() == {"L0", "L1"}


def test_score_gives_quartiles_paired_tests_and_the_plot(tmp_path):
    (tmp_path / "r.csv").write_text(as_webmushra(ratings()))
    listen.main(["score", str(tmp_path / "r.csv"), "--output", str(tmp_path)])
    results = json.loads((tmp_path / "mushra.json").read_text())
    assert results["conditions"][1] == {
        "name": "harp",
        "n": 80,
        "q1": 61.75,
        "median": 63.5,
        "q3": 65.25,
    }
    # Eight listeners all on one side: 2 of the 256 sign patterns are as extreme.
    assert [(p["median_difference"], p["p"], p["p_holm"]) for p in results["pairs"]] == [
        (13.5, 2 / 256, 6 / 256),
        (0, 1, 1),
        (-13.5, 2 / 256, 6 / 256),
    ]
    assert "8 listeners" in (tmp_path / "report.html").read_text()


def test_pymushras_file_and_a_resent_one_read_the_same(tmp_path):
    rows = "".join(
        f"{score};{name};mushra;{t};{n}\r\n" for (n, t, name), score in ratings().items()
    )
    header = "responses_score;responses_stimulus;wm_type;wm_id;questionaire_uuid\r\n"
    (tmp_path / "py.csv").write_text(
        f"{header}{rows};a;paired_comparison;p;L0\r\n", encoding="utf-8-sig"
    )
    (tmp_path / "web.csv").write_text(2 * as_webmushra(ratings()))
    assert read_ratings([tmp_path / "py.csv"]) == read_ratings([tmp_path / "web.csv"]) == ratings()


def test_ratings_saved_as_cp1252_are_refused_with_the_remedy(tmp_path):
    (tmp_path / "r.csv").write_bytes((HEADER + "x,1,Zoë,t,dac,50,9,très bien\n").encode("cp1252"))
    with pytest.raises(UserError, match="Save it as UTF-8"):
        read_ratings([tmp_path / "r.csv"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "no column rating_score"),
        (HEADER, "no MUSHRA ratings"),
        (HEADER + "x,1,L,t,dac,50\nx,1,L,t,harp,101\n", "line 3: the score '101'"),
        (HEADER + "x,1,L,t,dac,50\nx,1,L,t,dac,51\n", "twice, differently"),
    ],
)
def test_bad_ratings_are_refused(tmp_path, text, message):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        read_ratings([tmp_path / "r.csv"])


def test_a_listening_test_flags_estimates_as_evaluate_does(here):
    for name in ("late", "missing"):
        awkward.write(here / f"ref/{name}.wav", white(0, 44100))
    awkward.write(here / "e/late.wav", np.roll(white(0, 44100), 50))
    shutil.copy("e/late.wav", "e/extra.wav")
    listen.main("prepare --reference ref --estimate e --output out --seconds 1".split())
    with open("out/harp-dac-problems.csv") as table:
        found = {row["file"]: row["problem"] for row in csv.DictReader(table)}
    expected = {"extra.wav": "no reference", "missing.wav": "no estimate", "": "1.134 ms late"}
    assert found.keys() == expected.keys() and all(expected[n] in found[n] for n in found)
    reference, stimulus = (soundfile.read(path)[0] for path in Path("out/configs").rglob("*.wav"))
    assert np.corrcoef(reference, stimulus)[0, 1] > 0.999  # The delay is undone.
    with pytest.raises(UserError, match=r"--missing skip to leave them out for all systems\.$"):
        listen.main("prepare --reference ref --estimate e ref --output other".split())
