"""The warnings of a run that goes wrong, and what a healthy one shows."""

import math
import re

import pytest
from helpers import tiny_config, train_here
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

from harp_dac.config.resolve import load_config
from harp_dac.training.run.health import new_warnings

TRANSFORM = {"init": "transform", "init_clips": 4, "DAC.encoder_dim": 4, "DAC.decoder_dim": 32}
HEALTHY = {
    "step": [1, 100, 200, 300, 400, 500],
    "other/items": [3] * 6,
    "vq/commitment_loss": [9, 0.01, 0.5, 20, 4, 3],
    "mel/loss": [5, 5.5, 5.5, 4, 3, 2],
    "si_sdr/tier_4": [-30, -50, -45, -40, 0, 5],
    **{f"codebook_entropy/stage_{n}": [0.1, 0.1, 1.0, 1.9, 3, 3.5] for n in range(1, 10)},
}


def told(history, **keys):
    """The warnings of a run, each with its step."""
    config = tiny_config(keys=keys)
    return [
        (step, warning)
        for end, step in enumerate(history["step"], start=1)
        for warning in new_warnings(
            {n: values[:end] for n, values in history.items()}, config, 44100 / 64
        )
    ]


def test_the_rough_beginning_of_a_run_from_random_weights_is_no_cause():
    assert told(HEALTHY) == []


@pytest.mark.parametrize(
    ("name", "values", "step", "key"),
    [
        ("vq/commitment_loss", [0.5, 2, 30, 5, 200, 900], 200, "lambdas.vq/commitment_loss"),
        ("codebook_entropy/stage_7", [4, 4, 1, 0.5, 0.4, 0.4], 400, "GroupQuantizer.revive_below"),
        ("mel/loss", [2, 3, 3, 3, 3, 3], 300, "AdamW.lr"),
        ("si_sdr/tier_4", [7, 6, 3, 2, 1, 1], 400, "lambdas.si_sdr/loss"),
    ],
)
def test_each_sign_is_told_once_with_its_key(name, values, step, key):
    ((when, warning),) = told(HEALTHY | {name: values})
    assert when == step and key in warning


def test_a_worse_run_whose_codebooks_average_few_frames_names_the_decay():
    def warning(**keys):
        config = load_config(
            ["--args.load=conf/harp44k.yml", *(f"--{k}={v}" for k, v in keys.items())]
        )
        history = {
            name: values[:4] for name, values in (HEALTHY | {"mel/loss": [2, 3, 3, 3]}).items()
        }
        return next(
            text
            for text in new_warnings(
                history, config, 44100 / math.prod(config.values["DAC.encoder_rates"])
            )
            if "stays worse" in text
        )

    # A clip of 86 frames, over 100 steps, for 1,024 entries.
    assert re.search(r"GroupQuantizer\.ema_decay.* 8\.4 frames", warning(batch_size=1))
    assert "ema_decay" not in warning()
    assert "ema_decay" not in warning(
        batch_size=1, **{"GroupQuantizer.codebook_update": "gradient"}
    )


def test_validations_before_the_quantizer_is_seeded_are_no_yardstick():
    history = HEALTHY | {"mel/loss": [1, 1, 3, 3, 2.5, 2], "vq/commitment_loss": [1] * 6}
    assert told(history) and not told(history, **{"GroupQuantizer.seed_step": 100})


@pytest.mark.slow
def test_a_run_ruined_by_its_learning_rate_says_so_once_across_a_resume(collection, tmp_path):
    keys = TRANSFORM | {"data": collection, "save_path": tmp_path, "valid_freq": 1}
    train_here(keys=keys | {"AdamW.lr": 0}, num_iters=3)
    assert "Warning" not in (tmp_path / "log.txt").read_text()
    for steps in (7, 8):
        train_here(keys=keys | {"AdamW.lr": 1.0}, num_iters=steps, resume=True)
    log = (tmp_path / "log.txt").read_text()
    for sign in ("commitment loss has run away", "has collapsed", "validation stays worse"):
        assert log.count(sign) == 1, log


def test_a_healthy_run_logs_no_nan_and_its_overview_finds_its_tags(collection, tmp_path):
    train_here(keys={"GroupQuantizer.seed_step": 2}, data=collection, save_path=tmp_path)
    assert not re.search(r"\bnan\b", (tmp_path / "log.txt").read_text())
    events = EventAccumulator(str(tmp_path / "logs")).Reload()
    tags = events.Tags()["scalars"]
    assert all(event.value == event.value for tag in tags for event in events.Scalars(tag))

    layout = Layout.FromString(
        events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    )
    lines = {
        chart.title: sum(bool(re.match(chart.multiline.tag[0], tag)) for tag in tags)
        for category in layout.category
        for chart in category.chart
    }
    assert lines["SI-SDR (dB)"] == lines["Measured centroids"] == 4
    assert lines["Share of entries used"] == 9 and all(lines.values())
