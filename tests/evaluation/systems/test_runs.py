"""What a run records decides which references are scored, and which runs are seeds."""

import shutil

import awkward
import pytest
from evaluating import scored, white
from helpers import tiny_dac, train_here

from harp_dac.evaluation.results.pools import differing_settings, pools_of
from harp_dac.evaluation.systems.loading import load_systems
from harp_dac.evaluation.systems.references import find_references
from harp_dac.report import curves
from harp_dac.support.errors import UserError

KEYS = {"num_iters": 2, "val_idx": [], "lambdas.adv/gen_loss": 0, "lambdas.adv/feat_loss": 0}


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """Audio whose names recur in its splits, and runs on it."""
    place = tmp_path_factory.mktemp("runs")
    for seed, name in enumerate(["train/0", "train/1", "val/0"]):
        awkward.write(place / f"data/{name}.wav", white(seed, 9000))
        awkward.write(place / f"other/{name}.wav", white(seed + 9, 9000))

    def train(name, **keys):
        train_here(keys=KEYS | {"data": place / "data", "save_path": place / name} | keys)

    train("a", repeat=0)
    train("seed", repeat=1, log_freq=7)
    train("resumed", num_iters=1, **{"AdamW.lr": 0.01, "lambdas.band/loss": 7})
    train("resumed", resume=True, **{"AdamW.lr": 0.0001, "lambdas.band/loss": 7})
    for start in ("a", "seed"):
        train(f"tuned-{start}", data=place / "other", init_from=place / start)
    return place


def trained_on(run, source):
    (system,) = load_systems([str(run)])
    found = system.saved_run().trained_on(find_references(str(source))[0])
    return sorted(reference.name for reference in found)


def test_training_audio_is_left_out_for_all_systems_unless_it_is_kept(place, here, capsys):
    words = f"--weights {place}/a --tiers 9 --estimate {place}/data "
    words += f"--split all --reference {place}/data"
    summary = scored(words)
    assert [score["files"] for score in summary["domains"]["all"]["scores"]] == [1, 1]
    assert (
        "Left out for all systems: 2 files that a system was trained on" in capsys.readouterr().out
    )
    assert scored(f"{words} --keep_trained")["domains"]["all"]["scores"][0]["files"] == 3
    with pytest.raises(UserError, match="every reference is training audio of a"):
        scored(f"{words} --split train")


def test_training_audio_is_known_in_copies_links_segments_and_earlier_runs(place, here):
    expected = ["train/0.wav", "train/1.wav"]
    assert trained_on(place / "a", shutil.copytree(place / "data", "copy")) == expected
    assert trained_on(place / "a", place / "other") == []
    assert trained_on(place / "tuned-a", place / "data") == expected
    (here / "link.wav").symlink_to(place / "data/train/1.wav")
    assert trained_on(place / "a", "link.wav") == ["link.wav"]
    (here / "parts.txt").write_text(f"{place}/data/train/1.wav#t=0,0.1\n")
    assert trained_on(place / "a", "parts.txt") == ["1.wav"]
    moved = (place / "data").rename(place / "moved")
    try:
        assert trained_on(place / "a", moved) == expected
        assert trained_on(place / "a", place / "other") == []
    finally:
        moved.rename(place / "data")


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        ("a seed", None),
        ("a/best seed/best", None),
        ("tuned-a tuned-seed", None),
        ("a resumed", r"AdamW.lr \(0.0001 \| 0.01; after step 1: 0.0001\), lambdas.band/loss"),
        ("a tuned-a", "init_from .* training files"),
        ("a a", "given twice"),
        ("w4.pth w8.pth", r"encoder_dim \(4 \| 8\)"),
    ],
)
def test_only_runs_that_differ_in_their_seed_share_a_name(place, runs, message):
    for width in (4, 8) * runs.endswith(".pth"):
        tiny_dac(encoder_dim=width).save(place / f"w{width}.pth", package=False)
    systems = load_systems([f"x={place / run}" for run in runs.split()])
    if message:
        with pytest.raises(UserError, match=message):
            pools_of(systems)
    else:
        assert len(pools_of(systems)["x"]) == 2 and not any(differing_settings(systems).values())


def test_a_change_at_a_resume_is_a_difference_in_the_report(place, here):
    summary = scored(f"--reference {place}/data --tiers 9 --weights {place}/a {place}/resumed")
    assert "0.01; after step 1: 0.0001" in (here / "out/report.html").read_text()
    assert not list(curves.against_the_key(summary))
    for system in summary["systems"]:
        del system["settings"]["AdamW.lr"]
    assert next(curves.against_the_key(summary)).x_title == "lambdas.band/loss"
