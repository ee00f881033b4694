"""A run that diverges, waits for ever on a file, or is refused before it begins."""

import os
import signal
import time

import numpy as np
import pytest
import torch
from helpers import train_here

from harp_dac import register_source
from harp_dac.coding.weights.loading import trained_steps
from harp_dac.support.errors import UserError
from harp_dac.training import datasets, loop
from harp_dac.training.step.update import SKIPPED, train_step


def spoil(monkeypatch, steps, diverges=False):
    """Give these steps a batch of NaN, or make the weights enormous after them."""

    def step(state, world, audio, log_all):
        is_chosen = state.progress.step + 1 in steps
        is_skipped = is_chosen and not diverges
        logs = train_step(state, world, audio * (torch.nan if is_skipped else 1), log_all)
        assert logs[SKIPPED] or not is_skipped
        if is_chosen and diverges:
            for name, parameter in state.generator.decoder.named_parameters():
                parameter.data *= 1e12 if name.endswith("weight_g") else 1
        return logs

    monkeypatch.setattr(loop, "train_step", step)


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "error"), [(9, "steps in a row"), (3, "cannot train")])
def test_a_model_that_has_diverged_replaces_no_checkpoint(
    collection, tmp_path, monkeypatch, steps, error
):
    spoil(monkeypatch, [2], diverges=True)
    with pytest.raises(UserError, match=error):
        train_here(
            data=collection, save_path=tmp_path, num_iters=steps, valid_freq=1, max_bad_steps=2
        )
    assert trained_steps(tmp_path) == 1 and (tmp_path / "stalled/dac/weights.pth").exists()


@pytest.mark.slow
def test_latest_catches_up_once_a_step_succeeds(collection, tmp_path, monkeypatch):
    spoil(monkeypatch, [3, 5])
    train_here(data=collection, save_path=tmp_path, num_iters=5, valid_freq=3, log_freq=1)
    saves = [line for line in (tmp_path / "log.txt").read_text().splitlines() if "Saved" in line]
    assert [line.split()[-1] for line in saves] == ["latest.", "stalled.", "latest.", "latest."]


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 1])
def test_a_read_that_is_stuck_ends_the_run_with_its_name(tmp_path, own_code, workers):
    @register_source("slow")
    class Slow:
        def __init__(self, location):
            self.is_training = location == "train"

        def __len__(self):
            return 1

        def __getitem__(self, index):
            if self.is_training and (tmp_path / "config.yml").exists():
                time.sleep(60)
            return np.sin(np.arange(9000.0)), 44100

    keys = {f"{s}/build_dataset.folders": {"a": [f"slow:{s}"]} for s in ("train", "val")}
    handler = signal.getsignal(signal.SIGALRM)
    with pytest.raises(UserError, match="slow:train#0: reading it has not ended"):
        train_here(keys=keys, save_path=tmp_path, num_workers=workers, timeout_minutes=0.01)
    assert signal.getsignal(signal.SIGALRM) is handler


@pytest.mark.slow
def test_validation_keeps_its_loader_processes(collection, tmp_path, monkeypatch):
    def batch(self, indices, read=datasets.Excerpts.batch):
        (tmp_path / f"{self.scope}-{os.getpid()}").touch()
        return read(self, indices)

    monkeypatch.setattr(datasets.Excerpts, "batch", batch)
    train_here(
        data=collection, save_path=tmp_path / "run", num_iters=3, valid_freq=1, num_workers=1
    )
    assert len({path.name for path in tmp_path.glob("val-*")} - {f"val-{os.getpid()}"}) == 1


def test_a_run_without_data_leaves_nothing_and_mentions_the_demo(tmp_path):
    with pytest.raises(UserError, match="make demo"):
        train_here(save_path=tmp_path / "runs/first")
    assert not os.listdir(tmp_path)
