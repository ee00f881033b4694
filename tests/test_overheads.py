"""What must not hold a step up: the sum over processes, the logs, and other programs."""

import threading
from dataclasses import dataclass, field
from unittest import mock

import pytest
import torch
from helpers import CPU, logged_values, noise, tiny_state, train_here
from tensorboard.summary.writer.record_writer import RecordWriter

from harp_dac.support import processes
from harp_dac.training import datasets, loop
from harp_dac.training.distributed import buckets
from harp_dac.training.distributed.world import World, cause_of
from harp_dac.training.run.reporting import Log
from harp_dac.training.step.update import train_step


class Clock:
    """Stands in for the `time` module. It moves only when a test says so."""

    def __init__(self):
        self.now = 0.0

    def perf_counter(self):
        return self.now

    monotonic = perf_counter

    def taking(self, seconds, function):
        """Return `function`, changed so that each call takes `seconds` on this clock."""

        def slow(*arguments):
            self.now += seconds
            return function(*arguments)

        return slow


@dataclass(frozen=True)
class RecordingWorld(World):
    """Sums nothing, and records the bytes of each sum that starts before the first is awaited."""

    sent: list = field(default_factory=list)
    awaited: list = field(default_factory=list)

    def start_sum(self, tensor):
        if not self.awaited:
            self.sent.append(tensor.nbytes)
        return lambda: self.awaited.append(tensor)


def trainable_bytes(module):
    return sum(parameter.nbytes for parameter in module.parameters() if parameter.requires_grad)


@pytest.mark.parametrize("grad_accum", [1, 2])
def test_buckets_leave_once_each_while_the_last_backward_pass_goes_on(grad_accum, monkeypatch):
    monkeypatch.setattr(buckets, "BUCKET_BYTES", 4000)
    no_discriminator = {"lambdas.adv/gen_loss": 0, "lambdas.adv/feat_loss": 0}
    state = tiny_state(keys=no_discriminator, grad_accum=grad_accum)
    world = RecordingWorld(CPU.device, size=2)
    sent_on_reaching_the_encoder = []  # in bytes, for each backward pass

    def watch_backward(encoder, inputs, latents):
        latents.register_hook(lambda _: sent_on_reaching_the_encoder.append(sum(world.sent)))

    state.generator.encoder.register_forward_hook(watch_backward)
    train_step(state, world, noise(2))

    assert sum(world.sent) == trainable_bytes(state.generator)
    assert sent_on_reaching_the_encoder[-1] > 0.8 * trainable_bytes(state.generator.decoder)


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


@pytest.mark.parametrize(("on_the_machine", "in_each_process"), [(16, 4), (2, 1), (0, 0)])
def test_a_machines_processes_share_its_loader_workers(
    on_the_machine, in_each_process, monkeypatch
):
    loader = mock.Mock(side_effect=RuntimeError("no real loader is needed"))
    monkeypatch.setattr(datasets, "DataLoader", loader)
    monkeypatch.setattr(datasets.os, "sched_getaffinity", lambda _: range(64))
    world = World(CPU.device, size=8, local_size=4)
    with (
        pytest.raises(RuntimeError, match="no real loader"),
        datasets.batches(None, [], on_the_machine, world),
    ):
        pass
    assert loader.call_args.kwargs["num_workers"] == in_each_process


def test_an_nccl_error_keeps_its_cause():
    text = "NCCL error in: x.cpp:1\nLast error:\nNo route to host\nException raised from f at x"
    assert cause_of(torch.distributed.DistBackendError(text)).endswith("No route to host")


def test_threads_follow_the_cores_that_others_leave_free(monkeypatch, capsys):
    clock = Clock()
    free_core_seconds = 0.0
    thread_counts = [4]  # the last is torch's present setting
    monkeypatch.setattr(processes, "_state", {})
    monkeypatch.setattr(processes, "time", clock)
    monkeypatch.setattr(processes, "_free_seconds", lambda: free_core_seconds)
    monkeypatch.setattr(torch, "get_num_threads", lambda: thread_counts[-1])
    monkeypatch.setattr(torch, "set_num_threads", thread_counts.append)
    processes.enable_sharing_cores()
    for free_cores in (3.9, 2.2, 0.1, 8):  # each for two seconds
        clock.now += 2
        free_core_seconds += 2 * free_cores
        processes.share_cores()
    assert thread_counts == [4, 2, 1, 4]
    assert capsys.readouterr().err.count("2 of 4 threads") == 1
