"""`inner_only`: training a DAC's inner layers alone, within a fixed filterbank."""

import dac
import pytest
import torch
from helpers import (
    CPU,
    assert_identical_checkpoints,
    assert_same_tensors,
    flags,
    noise,
    run,
    step_gradients,
    tiny_config,
    tiny_dac,
    tiny_state,
    train_here,
)

from harp_dac.__main__ import main as harp_dac
from harp_dac.config.checks import check_model
from harp_dac.init.start import start_as_filterbank
from harp_dac.support.errors import UserError
from harp_dac.tools.benchmark.meters import count_work
from harp_dac.training.step.inner import FixedFilterbanks
from harp_dac.training.step.update import train_step

STRIDES = {"DAC.encoder_rates": [2, 4, 8], "DAC.decoder_rates": [8, 4, 2]}
INNER = STRIDES | {"DAC.encoder_dim": 4, "DAC.decoder_dim": 32, "init": "filterbank"}
INNER |= {"init_clips": 4, "inner_only": True}
# Named from DAC's source, for three strides.
OUTER = (
    *(f"encoder.{{}}block.{index}." for index in (0, 1, 2)),
    *(f"decoder.{{}}model.{index}." for index in (2, 3, 4, 5)),
)


def is_outer(name):
    bands = ["", *(f"bands.{band}." for band in range(4))]
    return name.startswith(tuple(prefix.format(band) for prefix in OUTER for band in bands))


def start_outer_layers(model, groups):
    """Make the outer layers a filterbank, and leave DAC's random weights in the others.

    The start's own inner layers have level detectors, whose gains would magnify rounding.
    """
    inner = {name: x.clone() for name, x in model.state_dict().items() if not is_outer(name)}
    start_as_filterbank(model, groups, None)
    model.load_state_dict(inner, strict=False)


@pytest.mark.parametrize(
    "recipe", ["dac44k", "harp44k", "harp44k-ordered", "ablations/shelf-only", "bscodec44k"]
)
def test_the_gradients_are_those_of_the_stock_layers(recipe):
    # The mel loss's logarithm would magnify rounding in the empty bands of so small a model.
    keys = INNER | {"grad_clip": 1e9, "lambdas.mel/loss": 0, "lambdas.waveform/loss": 10}
    keys |= {"lambdas.mel/bands": 0}
    inner, stock = (tiny_state(recipe, keys, inner_only=only) for only in (True, False))
    start_outer_layers(inner.generator, inner.groups)
    stock.generator.load_state_dict(inner.generator.state_dict())

    found, expected = (step_gradients(state, noise())[1] for state in (inner, stock))
    expected = {name: gradient for name, gradient in expected.items() if not is_outer(name)}
    assert found.keys() == expected.keys()
    assert_same_tensors(found, expected, 5e-3)


def test_the_outer_layers_cost_next_to_nothing():
    def flops(inner_only):
        keys = INNER | {"DAC.decoder_dim": 64, "lambdas": "waveform/loss=1"}
        state = tiny_state("dac44k", keys, inner_only=inner_only)
        start_as_filterbank(state.generator, state.groups, None)
        train_step(state, CPU, noise())
        return count_work(lambda: train_step(state, CPU, noise()))[0]

    assert flops(True) < 0.6 * flops(False)


@pytest.mark.slow
def test_a_run_resumes_exactly_and_can_go_on_with_every_layer(collection, tmp_path):
    keys = INNER | {"data": collection, "lambdas.adv/gen_loss": 0, "lambdas.adv/feat_loss": 0}
    keys |= {"save_iters": [2], "lr_cooldown": 0.75}
    train_here(keys=keys, save_path=tmp_path / "whole")
    train_here(keys=keys, save_path=tmp_path / "parts")
    train_here(keys=keys, save_path=tmp_path / "parts", resume=True, tag="2")
    assert_identical_checkpoints(tmp_path / "whole/latest", tmp_path / "parts/latest")

    free = STRIDES | {"DAC.encoder_dim": 4, "DAC.decoder_dim": 32, "data": collection}
    train_here(keys=free, init_from=tmp_path / "whole", save_path=tmp_path / "free", disc_warmup=1)
    early, inner, tuned = (
        dac.DAC.load(tmp_path / name / "dac/weights.pth", strict=True).state_dict()
        for name in ("whole/2", "whole/latest", "free/latest")
    )
    assert {is_outer(n) for n in inner if not torch.equal(inner[n], early[n])} == {False}
    assert {is_outer(n) for n in inner if not torch.equal(inner[n], tuned[n])} == {False, True}

    with pytest.raises(UserError, match="outer layers are not a fixed filterbank"):
        train_here(
            keys=free, init_from=tmp_path / "free", save_path=tmp_path / "x", inner_only=True
        )


@pytest.mark.slow
def test_two_processes_train_in_half_precision(collection, tmp_path):
    keys = INNER | {"data": collection, "save_path": tmp_path, "nproc": 2, "precision": "bf16"}
    output = run("harp_dac.train", *flags(keys=keys, num_iters=2)).stdout
    assert "Finished at step 2" in output and "skipped" not in output


@pytest.mark.slow
def test_check_times_the_inner_layers(collection, tmp_path, capsys):
    harp_dac(["check", *flags(keys=INNER, data=collection, save_path=tmp_path)])
    assert "ok     step" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"init": "dac"}, "inner_only needs outer layers that are a filterbank"),
        ({"init": "transform"}, "inner_only needs outer layers that are a filterbank"),
        ({"DAC.decoder_rates": [4, 8, 2]}, "the same in reverse"),
        ({"DAC.encoder_rates": [64], "DAC.decoder_rates": [64]}, "at least two"),
        ({"DAC.encoder_dim": 2}, "DAC.encoder_dim 2 must be at least 3"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, message):
    with pytest.raises(UserError, match=message):
        check_model(tiny_config(keys=INNER | keys))


def test_weights_that_are_no_filterbank_are_refused():
    with pytest.raises(UserError, match="the encoder's outer layers are not a fixed filterbank"):
        FixedFilterbanks(tiny_dac())
