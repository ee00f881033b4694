"""recipes/study.py and its figure, on miniature data."""

import json
import runpy

import awkward
import pytest
import yaml
from helpers import ROOT, TINY

from harp_dac.config.resolve import load_config
from harp_dac.support.errors import UserError
from harp_dac.tools.study.design import ARMS, OWN_KEYS
from harp_dac.tools.study.figure import order_figure


def recipe(name, *words):
    runpy.run_path(ROOT / f"recipes/{name}.py")["main"]([str(word) for word in words])


@pytest.mark.slow
def test_the_study_trains_arms_by_seeds_and_continues(tmp_path, collection):
    (tmp_path / "size.yml").write_text(yaml.safe_dump(TINY))
    (tmp_path / "data").mkdir()
    (tmp_path / "data/train").symlink_to(collection / "train")
    awkward.write(tmp_path / "data/val/a.wav", awkward.SOUND[:20000])
    words = [
        "--data",
        tmp_path / "data",
        "--output",
        tmp_path / "out",
        "--size",
        tmp_path / "size.yml",
    ]
    words += ["--arms", "dac", "--warm_steps", 1, "--tones", 1]
    recipe("study", *words, "--steps", 1, "--seeds", 1)
    first = (tmp_path / "out/runs/dac-seed0/log.txt").read_text()
    recipe("study", *words, "--steps", 1, "--seeds", 2, "--metrics", "stoi")
    assert "Fine-tuning" in first and (tmp_path / "out/runs/dac-seed0/log.txt").read_text() == first

    a, b = (
        json.loads(path.read_text())["si_sdr"][0] for path in tmp_path.glob("out/results/*.json")
    )
    pooled = f"{(a + b) / 2:.2f} ± {abs(a - b) / 2**0.5:.2f}"
    assert pooled in (tmp_path / "out/table.md").read_text()
    assert "| dac | 2 |" in (tmp_path / "out/results.md").read_text()
    assert yaml.safe_load((tmp_path / "out/runs/dac-seed1/config.yml").read_text())["repeat"] == 1
    # The metric that was asked for later has been added to the first run, too.
    summary = json.loads((tmp_path / "out/runs/dac-seed0/evaluation/summary.json").read_text())
    stoi = [tier["metrics"]["stoi"]["mean"] for tier in summary["domains"]["all"]["scores"]]
    result = json.loads((tmp_path / "out/results/dac-seed0.json").read_text())
    assert None not in stoi and result["added"]["stoi"]["all"] == stoi
    assert "STOI" in (tmp_path / "out/table.md").read_text()
    with pytest.raises(UserError, match="has no folder speech"):
        recipe("study", *words, "--steps", 1, "--model_domain", "speech")
    with pytest.raises(UserError, match="another --steps"):
        recipe("study", *words, "--steps", 2)
    # A result from other rules is never mixed with today's.
    del result["rules"]
    (tmp_path / "out/results/dac-seed0.json").write_text(json.dumps(result))
    (tmp_path / "out/runs/dac-seed0").rename(tmp_path / "gone")
    with pytest.raises(UserError, match="earlier release's rules"):
        recipe("study", *words, "--steps", 1, "--seeds", 1)


@pytest.mark.parametrize(
    "arm, shelf_db, leakage_weight",
    [
        ("shelf-only", 40, 0),
        ("shelf-10-leakage-35", 10, 35),
        ("ordered-150", 40, 150),
        ("random-ordered", 40, 14),
        ("random-ordered-20", 40, 20),
        ("random-revived-ordered", 40, 14),
    ],
)
def test_an_arm_keeps_the_shelf_and_weight_that_its_stored_results_have(
    tmp_path, arm, shelf_db, leakage_weight
):
    keys = {"$include": [f"conf/{ARMS[arm]}.yml"]} | OWN_KEYS.get(arm, {})
    (tmp_path / "arm.yml").write_text(yaml.safe_dump(keys))
    values = load_config(["--args.load", str(tmp_path / "arm.yml")]).values
    assert values["shelf_db"] == shelf_db
    assert values["lambdas"].get("band/leakage", 0) == leakage_weight


def test_the_order_plot_sets_each_run_against_the_dac_of_its_own_start_and_seed():
    runs = [
        {"arm": arm, "seed": seed, "si_sdr": [db], "mel_distance": [2], "centroid": [0.25, last]}
        for arm, seed, db, last in [
            ("dac", 0, 7, 0.25),
            ("dac", 1, 8, 0.25),
            ("ordered", 1, 7.5, 0.5),
            ("ordered", 2, 9, 0.5),
            ("random-gradient", 0, 1, 0.25),
            ("random-harp", 0, 3, 0.75),
            ("random-ema-revived", 0, 5, 0.5),
            ("random-revived-ordered", 0, 4, 1),
            ("wide-dac", 0, 9, 0.25),
            ("wide-harp", 0, 9.5, 0.25),
        ]
    ]
    si_sdr, _, spans = (
        dict(zip(labels, (list(line.get_xdata()) for line in lines), strict=True))
        for lines, labels in (axes.get_legend_handles_labels() for axes in order_figure(runs).axes)
    )
    # The second run of `ordered` has no DAC of its seed, so it has a span but no difference.
    assert si_sdr == {
        "dac": [0, 0],
        "ordered": [-0.5],
        "random-gradient": [0],
        "random-harp": [2],
        "random-ema-revived": [4],
        "random-revived-ordered": [-1],
        "wide-dac": [0],
        "wide-harp": [0.5],
    }
    assert spans["ordered"] == [0.25, 0.25] and spans["random-revived-ordered"] == [0.75]
