"""A run's logs never hold a step up, and give its true time."""

import threading

import pytest
from helpers import Clock, logged_values, train_here
from tensorboard.summary.writer.record_writer import RecordWriter

from harp_dac.training import loop
from harp_dac.training.run.reporting import Log
from harp_dac.training.step.update import train_step


@pytest.mark.slow
def test_steps_go_on_while_the_logs_disk_hangs(collection, tmp_path, monkeypatch):
    """The disk hangs from the second step until the last, which the run must reach without it."""
    n_steps = 15
    disk_works = threading.Event()
    disk_works.set()

    def needing_the_disk(write):
        def write_when_it_works(*arguments):
            assert disk_works.wait(60), "a step waited for the disk"
            write(*arguments)

        return write_when_it_works

    def step_that_switches_the_disk(state, *arguments):
        if state.progress.step == 1:
            disk_works.clear()
        elif state.progress.step == n_steps - 1:
            disk_works.set()
        return train_step(state, *arguments)

    monkeypatch.setattr(RecordWriter, "write", needing_the_disk(RecordWriter.write))
    monkeypatch.setattr(Log, "_write", needing_the_disk(Log._write))
    monkeypatch.setattr("harp_dac.training.run.reporting._SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(loop, "train_step", step_that_switches_the_disk)
    keys = {"lambdas": {"waveform/loss": 1}, "num_iters": n_steps, "valid_freq": 99, "log_freq": 1}
    train_here(keys=keys, data=collection, save_path=tmp_path)

    # Nothing was lost meanwhile.
    assert list(logged_values(tmp_path, "loss/train")) == list(range(1, n_steps + 1))
    assert (tmp_path / "log.txt").read_text().count("s/step") == n_steps


@pytest.mark.slow
def test_seconds_per_step_are_wall_time(collection, tmp_path, monkeypatch):
    clock = Clock()
    monkeypatch.setattr(loop, "time", clock)
    monkeypatch.setattr(loop, "train_step", clock.taking(1, loop.train_step))
    monkeypatch.setattr(loop, "save_checkpoint", clock.taking(10, loop.save_checkpoint))
    train_here(data=collection, save_path=tmp_path)
    # Logs and saves follow steps 1, 2 and 4. Steps 3 and 4 therefore share the second save.
    assert logged_values(tmp_path, "time/train_loop/train") == {1: 1, 2: 11, 3: 6, 4: 6}
