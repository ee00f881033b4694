"""Whole runs in this process: their folders, checkpoints, resumes and TensorBoard logs."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from collections import defaultdict
from unittest import mock

import dac
import pytest
import torch
from helpers import (
    BUSY,
    assert_identical_checkpoints,
    checkpoint_tensors,
    counted_steps,
    run,
    tiny_config,
    tiny_dac,
    tiny_state,
    train_here,
)
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from harp_dac import StageGroups
from harp_dac.coding.weights.loading import read_weights
from harp_dac.config.resolve import load_config
from harp_dac.support.errors import UserError
from harp_dac.training import datasets, loop, session
from harp_dac.training.distributed.world import World
from harp_dac.training.run import checkpoints
from harp_dac.training.run.roundtrip import stock_roundtrip
from harp_dac.training.run.validation import Totals


def logged(folder):
    """What TensorBoard shows: each tag's steps."""
    events = EventAccumulator(str(folder / "logs"), tensor_size_guidance=defaultdict(int))
    events.Reload()
    return {tag: [event.step for event in events.Tensors(tag)] for tag in events.Tags()["tensors"]}


@pytest.fixture(scope="module")
def finished(collection, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    train_here(keys=BUSY, data=collection, save_path=folder, save_iters=[2], val_idx=[0])
    return folder


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


@pytest.mark.slow
def test_a_run_has_dacs_folders_and_records_itself(finished, collection):
    for tag in ("latest", "best", "2"):
        model, extras = dac.DAC.load_from_folder(finished / tag, strict=True)
        assert {"optimizer.pth", "scheduler.pth", "tracker.pth", "metadata.pth"} == extras.keys()
        assert model.n_codebooks == 9
    assert (
        len(
            dac.model.Discriminator.load_from_folder(finished / "latest", strict=True)[
                0
            ].discriminators
        )
        == 1
    )
    expected = tiny_config(
        keys=BUSY, data=collection, save_path=finished, save_iters=[2], val_idx=[0]
    )
    assert load_config(["--args.load", str(finished / "config.yml")]).values == expected.values
    assert (
        json.loads((finished / "versions.json").read_text())["torch"]
        == torch.__version__.split("+")[0]
    )
    assert checkpoints.milestone_tag(10000) == "10k"


@pytest.mark.slow
def test_stock_tools_use_the_checkpoint_without_harp_dac(finished, collection, tmp_path):
    program = """
import runpy, sys, argbind, dac, soundfile
weights, audio, out = sys.argv[1:]
dac.DAC.load(weights, strict=True)
def cli(*words):
    sys.argv = ["dac", *words, "--weights_path", weights, "--device", "cpu"]
    runpy.run_module("dac", run_name="__main__")
for n in (3, 5, 7, 9):
    cli("encode", audio, "--output", f"{out}/{n}", "--n_quantizers", str(n))
    cli("decode", f"{out}/{n}", "--output", f"{out}/{n}")
    assert dac.DACFile.load(f"{out}/{n}/0000.dac").codes.shape[1] == n
    assert soundfile.info(f"{out}/{n}/0000.wav").frames == soundfile.info(audio).frames
assert "harp_dac" not in sys.modules"""
    arguments = [finished / "latest/dac/weights.pth", collection / "val/melody/0000.wav", tmp_path]
    subprocess.run([sys.executable, "-c", program, *arguments], check=True)
    assert len({path.read_bytes() for path in tmp_path.glob("*/*.wav")}) == 4


@pytest.mark.slow
def test_the_smoke_config_runs_and_ends_as_the_demo_does(tmp_path):
    arguments = ["--args.load", "conf/smoke.yml", "--roundtrip", "--num_iters", 2]
    output = run("harp_dac.train", *arguments, cwd=tmp_path).stdout
    assert "Listen: " in output and "--logdir runs/smoke" in output and "\x1b" not in output
    assert (tmp_path / "runs/smoke/listen/lowest_tier/original.wav").stat().st_size > 40000


def test_a_stock_command_that_dies_without_a_word_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    groups = StageGroups.for_model(tiny_dac())
    with pytest.raises(UserError, match="dac encode failed: its exit status is 1"):
        stock_roundtrip(tmp_path, torch.zeros(1, 1, 100), groups, print)


@pytest.mark.slow
def test_dac_and_harp_runs_log_the_same_tags(finished, collection, tmp_path):
    train_here("dac44k", data=collection, save_path=tmp_path, val_idx=[0])
    tags = logged(finished)
    assert tags.keys() == logged(tmp_path).keys()
    expected = """loss/train mel/loss/train stft/loss/train waveform/loss/train adv/disc_loss/train
    adv/gen_loss/train adv/feat_loss/train vq/commitment_loss/train vq/codebook_loss/train
    other/grad_norm/train other/grad_norm_d/train other/learning_rate/train other/batch_size/train
    time/train_loop/train loss/val mel/loss/val stft/loss/val waveform/loss/val signal/sample_0.wav
    recons/sample_0.wav band/loss/train band/group_3/train si_sdr/tier_1/val mel/tier_4/val
    centroid/group_0/val band_centre_hz/group_3/val band_width_hz/group_3/val tier_1/sample_0.wav
    codebook_usage/stage_9/val codebook_entropy/stage_1/val increments/sample_0 bands/weights
    throughput/steps_per_second/train _hparams_/session_start_info"""
    assert set(expected.split()) <= tags.keys()


def signal_during(function, call):
    calls = iter(range(1, 1000))

    def wrapped(*args, **kwargs):
        if next(calls) == call:
            signal.raise_signal(signal.SIGTERM)
        return function(*args, **kwargs)

    return wrapped


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "stop"), [({}, 1), ({}, 2), ({"amp": True}, 3), ({"num_workers": 2}, 3)]
)
def test_a_resumed_run_is_bit_identical(collection, tmp_path, keys, stop):
    keys = BUSY | keys | {"data": collection}
    train_here(keys=keys | {"num_workers": 0}, save_path=tmp_path / "whole")
    with mock.patch.object(loop, "train_step", signal_during(loop.train_step, stop)):
        assert train_here(keys=keys, save_path=tmp_path / "parts").progress.step == stop
    with counted_steps() as steps:
        train_here(keys=keys, save_path=tmp_path / "parts", resume=True)
    assert steps.call_count == 4 - stop
    for tag in ("latest", "best"):
        assert_identical_checkpoints(tmp_path / "whole" / tag, tmp_path / "parts" / tag)


@pytest.mark.slow
def test_going_back_to_an_earlier_checkpoint_doubles_no_step(copied, finished, collection):
    train_here(keys=BUSY, data=collection, save_path=copied, resume=True, tag="2")
    assert logged(copied)["loss/train"] == [1, 2, 3, 4]
    assert logged(copied)["mel/loss/val"] == [1, 2, 4]
    assert_identical_checkpoints(copied / "latest", finished / "latest")


@pytest.mark.slow
def test_best_holds_the_lowest_validation_loss_also_after_a_resume(collection, tmp_path):
    # The lowest loss is neither the first nor the last. After the resume comes one that beats
    # the loss before it, and the first one, but not the lowest.
    losses = [3.0, 1.0, 4.0, 2.0]
    scripted, results = iter(losses), Totals.results
    keys = {"data": collection, "save_path": tmp_path, "valid_freq": 1, "save_iters": [2]}
    with mock.patch.object(
        Totals, "results", lambda *arguments: results(*arguments) | {"mel/loss": next(scripted)}
    ):
        train_here(keys=keys, num_iters=3)
        state = train_here(keys=keys, num_iters=4, resume=True)
    assert state.progress.history["mel/loss"] == losses
    assert_identical_checkpoints(tmp_path / "best", tmp_path / "2")
    assert read_weights(tmp_path / "best/dac/weights.pth").notes["step"] == 2


def test_a_late_resume_reads_no_earlier_example(copied, collection):
    path = copied / "latest/harp/state.pth"
    saved = torch.load(path, weights_only=True)
    saved["progress"] |= {"step": 900000, "validated_step": 900000, "examples": 3600000}
    torch.save(saved, path)
    with mock.patch.object(
        datasets.Excerpts, "batch", autospec=True, side_effect=datasets.Excerpts.batch
    ) as batch:
        train_here(keys=BUSY, data=collection, save_path=copied, resume=True, num_iters=900001)
    read = [call.args[1] for call in batch.call_args_list if call.args[0].scope == "train"]
    assert read == [range(3600000, 3600004)]


def test_a_changed_setting_takes_effect_and_is_announced(copied, collection, capsys):
    state = train_here(
        keys=BUSY | {"AdamW.lr": 0.5}, data=collection, save_path=copied, resume=True, num_iters=5
    )
    assert state.optimizer_g.learning_rate == pytest.approx(0.5 * 0.9**5)
    assert "AdamW.lr was 0.0001, is 0.5" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "already holds a run"),
        ({"resume": True, "tag": "10k"}, "nothing to resume.*2, best, latest"),
        ({"resume": True, "DAC.decoder_dim": 32}, "DAC.decoder_dim was 16, is 32"),
        ({"resume": True, "StageGroups.n_groups": 3}, r"StageGroups.sizes was \[3, 2, 2, 2\]"),
        ({"resume": True, "lambdas": "mel/loss=1"}, "discriminator"),
    ],
)
def test_refusals_leave_the_run_as_it_was(copied, collection, keys, message):
    before = {path: path.read_bytes() for path in copied.rglob("*") if path.is_file()}
    with pytest.raises(UserError, match=message):
        train_here(keys=keys, data=collection, save_path=copied)
    assert {path: path.read_bytes() for path in copied.rglob("*") if path.is_file()} == before


@pytest.mark.slow
def test_resume_needs_a_checkpoint_unless_if_present(collection, tmp_path):
    with pytest.raises(UserError, match="nothing to resume"):
        train_here(data=collection, save_path=tmp_path / "run", resume=True)
    for steps in (1, 2):
        state = train_here(
            data=collection, save_path=tmp_path / "run", resume_if_present=True, num_iters=steps
        )
    assert state.progress.history["step"] == [1, 2]


@pytest.mark.parametrize(
    "name", ["harp/state.pth", "dac/weights.pth", "discriminator/optimizer.pth"]
)
def test_a_damaged_checkpoint_is_named(copied, collection, name):
    os.truncate(copied / "latest" / name, 1000)
    with pytest.raises(UserError, match=f"{name}: it is damaged"):
        train_here(data=collection, save_path=copied, resume=True)


def test_a_newer_format_is_refused(copied, collection):
    torch.save({"format_version": 2}, copied / "latest/harp/state.pth")
    with pytest.raises(UserError, match="checkpoint format 2"):
        train_here(data=collection, save_path=copied, resume=True)


def test_a_full_disk_keeps_the_last_checkpoint(copied, finished, collection):
    full = OSError(errno.ENOSPC, "No space left on device")
    with (
        mock.patch("os.fsync", side_effect=[None, None, full]),
        pytest.raises(UserError, match="No space left"),
    ):
        train_here(keys=BUSY, data=collection, save_path=copied, resume=True, num_iters=5)
    assert_identical_checkpoints(copied / "latest", finished / "latest")
    assert not list((copied / ".checkpoints").iterdir())


@pytest.mark.slow
def test_bad_steps_name_their_files_and_several_stop_the_run(copied, finished, collection):
    def poisoned(state, world, audio, log_all, step=loop.train_step):
        return step(state, world, audio * torch.nan, log_all)

    with (
        mock.patch.object(loop, "train_step", poisoned),
        pytest.raises(UserError, match="3 steps in a row"),
    ):
        train_here(
            keys=BUSY,
            data=collection,
            save_path=copied,
            resume=True,
            num_iters=20,
            valid_freq=9,
            max_bad_steps=3,
        )
    assert (
        f"Step 5 skipped: non-finite loss or gradient. Its files: {collection}"
        in (copied / "log.txt").read_text()
    )
    assert_identical_checkpoints(copied / "latest", finished / "latest")


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "rate"), [("harp16k", 16000), ("harp24k", 24000)])
def test_odd_strides_and_lengths_train_and_validate(collection, tmp_path, recipe, rate):
    keys = {
        "DAC.encoder_rates": [5, 8],
        "DAC.decoder_rates": [8, 5],
        "train/AudioDataset.duration": 0.1,
        "val/AudioDataset.duration": 0.0777,
    }
    state = train_here(recipe, keys, data=collection, save_path=tmp_path, num_iters=1)
    assert state.generator.sample_rate == rate and state.progress.skipped_steps == 0
    assert 0 < state.progress.best_mel < 100


@pytest.mark.slow
def test_bscodec_resumes_and_stock_dac_refuses_it(collection, tmp_path):
    for steps in (2, 3):
        state = train_here(
            "bscodec44k",
            BUSY,
            data=collection,
            save_path=tmp_path,
            num_iters=steps,
            resume_if_present=True,
        )
    assert checkpoint_tensors(tmp_path / "latest")["harp/state.pth/progress/step"] == 3
    assert "at step 2" in (tmp_path / "log.txt").read_text().partition("Resuming")[2]
    assert state.progress.skipped_steps == 0
    with pytest.raises(KeyError):
        dac.DAC.load(tmp_path / "latest/bscodec/weights.pth")


@pytest.mark.slow
@pytest.mark.parametrize("writer", ["stock", "ours"])
def test_fine_tuning_a_run_folder_takes_its_discriminator(finished, collection, tmp_path, writer):
    source = finished
    if writer == "stock":
        source = tmp_path / "stock"
        tiny_dac(seed=3).save_to_folder(
            source / "latest", {"tracker.pth": defaultdict(list)}, package=False
        )
        dac.model.Discriminator([], [], [64], bands=[[0, 0.15]]).save_to_folder(
            source / "latest", package=False
        )
    state = train_here(
        keys={"AdamW.lr": 0},
        data=collection,
        save_path=tmp_path / "run",
        init_from=source,
        num_iters=1,
    )
    expected = torch.load(source / "latest/discriminator/weights.pth", weights_only=True)[
        "state_dict"
    ]
    torch.testing.assert_close(state.discriminator.state_dict(), expected)
    assert state.progress.adversarial_from == 0


@pytest.mark.parametrize(
    ("recipe", "keys", "name"),
    [
        ("harp44k", {}, "HARP"),
        ("dac44k", {}, "DAC"),
        ("harp44k", {"lambdas.band/loss": 0}, "DAC with group dropout"),
        ("harp44k", {"GroupQuantizer.dropout": 0}, "HARP without group dropout"),
    ],
)
def test_the_log_tells_half_of_harp_from_harp_and_its_baseline(recipe, keys, name):
    listing = mock.Mock(count=lambda scope: 1)
    summary = session._summary(tiny_state(recipe, keys), listing, World(torch.device("cpu")))
    assert summary.partition(",")[0] == name
