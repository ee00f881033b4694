"""A sweep of one key over repeats, from training to its figures, its table and TensorBoard."""

import json
from statistics import mean, stdev

import pytest
import soundfile
import torch
from helpers import logged_values, tiny_config, train_here
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.backend_context import Context

from harp_dac import analyze, evaluate
from harp_dac.report import curves
from harp_dac.report.answer import tiers_table
from harp_dac.support.errors import UserError
from harp_dac.training.collection import list_data
from harp_dac.training.datasets import Excerpts

WEIGHTS = (0, 50)


def scored(folder, output, systems):
    words = ["--reference", folder / "audio", "--output", folder / output, "--weights", *systems]
    evaluate.main([*map(str, words), "--metrics", "--examples", "0"])
    return json.loads((folder / output / "summary.json").read_text())


def full_rate(summary, name, metric):
    scores = summary["domains"]["all"]["scores"]
    return [
        s["metrics"][metric]["mean"]
        for s in scores
        if s["system"].startswith(name) and s["tier"] == 4
    ]


@pytest.fixture(scope="module")
def sweep(collection, tmp_path_factory):
    """The folder of four runs, the arguments that name them, and their summary."""
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "audio").mkdir()
    audio, rate = soundfile.read(next((collection / "val").rglob("*.wav")), 9000)
    soundfile.write(folder / "audio/a.wav", audio, rate)
    keys = {"data": collection, "num_iters": 2, "valid_freq": 1, "save_iters": [1], "val_idx": []}
    keys |= {"lambdas.adv/gen_loss": 0, "lambdas.adv/feat_loss": 0, "AdamW.lr": 0.01}
    systems = []
    for weight in WEIGHTS:
        for repeat in range(2):
            run = folder / f"runs/{weight}-{repeat}"
            train_here(keys=keys | {"lambdas.band/loss": weight}, repeat=repeat, save_path=run)
            systems.append(f"w{weight}={run}")
    return folder, systems, scored(folder, "out", systems)


@pytest.mark.slow
def test_the_swept_key_is_plotted_with_the_spread_of_its_repeats(sweep):
    folder, _, summary = sweep
    chart = next(curves.against_the_key(summary))
    by_weight = [full_rate(summary, f"w{weight}", "si_sdr") for weight in WEIGHTS]
    assert chart.x_title == "lambdas.band/loss" and len(chart.curves) == 4
    assert chart.curves[-1][1:] == ([0, 50], [*map(mean, by_weight)], [*map(stdev, by_weight)])
    for name in (
        "key-lambdas_band_loss-si_sdr",
        "bitrate-periodicity",
        "validation-si_sdr",
        "centroids",
    ):
        content = (folder / f"out/figures/{name}.pdf").read_bytes()
        assert b"/MediaBox [ 0 0 237.6 " in content  # 3.3 inches
        assert b"/Subtype /Image" not in content and b"/Type3" not in content


@pytest.mark.slow
def test_steps_come_from_the_logs_and_from_checkpoints(sweep):
    folder, _, summary = sweep
    logged = [logged_values(folder / f"runs/50-{repeat}", "mel/loss/val") for repeat in range(2)]
    _, chart = curves.against_steps(summary)
    assert chart.curves[1].name == "w50" and chart.curves[1].x == [1, 2]
    assert chart.curves[1].y == pytest.approx(
        [mean(run[step] for run in logged) for step in (1, 2)]
    )

    summary = scored(
        folder, "steps", [f"s{n}={folder}/runs/50-0/{tag}" for n, tag in enumerate(["1", "latest"])]
    )
    *_, chart = curves.against_steps(summary)
    assert chart.name == "steps-mel_distance" and not list(curves.against_the_key(summary))
    assert chart.curves[0][1:3] == ([1, 2], full_rate(summary, "s", "mel_distance"))


@pytest.mark.slow
def test_the_table_marks_the_best(sweep):
    _, _, summary = sweep
    table = tiers_table(summary)
    _, first, second, _, third, fourth = table.rows
    means = {
        m: [mean(full_rate(summary, f"w{w}", m)) for w in WEIGHTS]
        for m in ("si_sdr", "mel_distance")
    }
    assert (first, second)[means["si_sdr"][1] > means["si_sdr"][0]][-1].is_best
    assert (third, fourth)[means["mel_distance"][1] < means["mel_distance"][0]][-1].is_best
    assert len(table.columns) == 5


@pytest.mark.slow
def test_analyze_pools_seeds(sweep):
    folder, systems, _ = sweep
    words = [
        "--reference",
        folder / "audio",
        "--output",
        folder / "order",
        "--weights",
        *systems[2:],
    ]
    analyze.main([*map(str, words), "--tones", "1", "--examples", "0"])
    analysis = json.loads((folder / "order/analysis.json").read_text())
    (pool,) = analysis["pooled"]
    own = [system["groups"][2]["centroid"]["mean"] for system in analysis["systems"]]
    found = pool["groups"][2]["centroid"]
    assert (found["mean"], found["seed_sd"]) == pytest.approx((mean(own), stdev(own)))
    assert pool["name"] == "w50" and "probe" in pool


@pytest.mark.slow
def test_tensorboards_own_back_end_puts_the_differing_keys_and_the_scores_first(sweep):
    folder, _, _ = sweep
    events = EventMultiplexer().AddRunsFromDirectory(str(folder / "runs")).Reload()
    context = Context(TBContext(data_provider=MultiplexerDataProvider(events, "")))
    request = RequestContext()
    runs = context.hparams_metadata(request, "")
    experiment = context.experiment_from_metadata(request, "", True, runs, None, 5)
    assert [key.name for key in experiment.hparam_infos if key.differs] == [
        "lambdas.band/loss",
        "repeat",
    ]
    assert all(metric.name.tag.startswith("Score/") for metric in experiment.metric_infos[:5])
    run = folder / "runs/0-0"
    assert logged_values(run, "Score/mel_full/val") == logged_values(run, "mel/loss/val")


def test_repeats_differ_in_their_seed_and_training_data_and_share_their_validation(collection):
    def start(repeat):
        config = tiny_config(data=collection, repeat=repeat)
        data = [
            Excerpts(config, *scope).batch(range(4)) for scope in list_data(config).domains.items()
        ]
        return config.run.seed, data[0].paths, data[1].audio

    default, first, second = map(start, (None, 0, 1))
    assert default[:2] == first[:2] and first[0] != second[0] and first[1] != second[1]
    assert torch.equal(first[2], second[2])
    with pytest.raises(UserError, match="repeat sets seed"):
        tiny_config(repeat=1, seed=2)
