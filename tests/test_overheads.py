"""What must not hold a step up: the sum over processes, and the logs."""

import threading
from dataclasses import dataclass, field
from types import SimpleNamespace

import pytest
import torch
from helpers import CPU, logged_values, noise, tiny_state, train_here
from tensorboard.summary.writer.record_writer import RecordWriter

from harp_dac.support import cores
from harp_dac.training import buckets, datasets, loop
from harp_dac.training.reporting import Log
from harp_dac.training.step import train_step
from harp_dac.training.world import World, cause_of


@dataclass(frozen=True)
class Listening(World):
    events: list = field(default_factory=list)

    def start_sum(self, tensor):
        self.events.append(tensor.nbytes)
        return lambda: self.events.append("wait")


@pytest.mark.parametrize("keys", [{}, {"grad_accum": 2}])
def test_buckets_leave_once_each_while_the_last_backward_pass_goes_on(keys, monkeypatch):
    monkeypatch.setattr(buckets, "BUCKET_BYTES", 4000)
    state = tiny_state(keys=keys | {"lambdas.adv/gen_loss": 0, "lambdas.adv/feat_loss": 0})
    world = Listening(CPU.device, size=2)

    def watch(_, inputs, output):
        output.register_hook(lambda _: world.events.append("encoder"))

    state.generator.encoder.register_forward_hook(watch)
    train_step(state, world, noise(2))
    events = world.events[: world.events.index("wait")]
    last = len(events) - events[::-1].index("encoder") - 1
    early, every = (sum(e for e in part if e != "encoder") for part in (events[:last], events))
    assert every == sum(p.nbytes for p in state.generator.parameters() if p.requires_grad)
    assert early > 0.8 * sum(p.nbytes for p in state.generator.decoder.parameters())


def test_steps_go_on_while_the_logs_disk_hangs(collection, tmp_path, monkeypatch):
    disk_works, take_step = threading.Event(), loop.train_step
    disk_works.set()

    def hanging(write):
        def slow(*arguments):
            assert disk_works.wait(60), "a step waited for the disk"
            write(*arguments)

        return slow

    def step(state, *arguments):
        if state.progress.step == 1:
            disk_works.clear()
        elif state.progress.step == 14:
            disk_works.set()
        return take_step(state, *arguments)

    monkeypatch.setattr(RecordWriter, "write", hanging(RecordWriter.write))
    monkeypatch.setattr(Log, "_write", hanging(Log._write))
    monkeypatch.setattr("harp_dac.training.reporting._SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(loop, "train_step", step)
    keys = {"lambdas": {"waveform/loss": 1}, "num_iters": 15, "valid_freq": 99, "log_freq": 1}
    train_here(keys=keys, data=collection, save_path=tmp_path)
    assert list(logged_values(tmp_path, "loss/train")) == list(range(1, 16))
    assert (tmp_path / "log.txt").read_text().count("s/step") == 15


def test_seconds_a_step_are_wall_time(collection, tmp_path, monkeypatch):
    """On a clock that a step advances by 1, and a save by 10."""
    now = [0.0]

    def costing(seconds, work):
        return lambda *arguments: now.append(now.pop() + seconds) or work(*arguments)

    monkeypatch.setattr(loop, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(loop, "train_step", costing(1, loop.train_step))
    monkeypatch.setattr(loop, "save_checkpoint", costing(10, loop.save_checkpoint))
    train_here(data=collection, save_path=tmp_path)
    assert logged_values(tmp_path, "time/train_loop/train") == {1: 1, 2: 11, 3: 6, 4: 6}


def test_a_machines_processes_share_its_loader_workers(monkeypatch):
    asked = []
    monkeypatch.setattr(datasets.os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(datasets, "DataLoader", lambda *_, **keys: asked.append(keys) or 1 / 0)
    for workers in (16, 2, 0):
        world = World(CPU.device, size=8, local_size=4)
        with pytest.raises(ZeroDivisionError), datasets.batches(None, [], workers, world):
            pass
    assert [keys["num_workers"] for keys in asked] == [4, 1, 0]


def test_an_nccl_error_keeps_its_cause():
    text = "NCCL error in: x.cpp:1\nLast error:\nNo route to host\nException raised from f at x"
    assert cause_of(torch.distributed.DistBackendError(text)).endswith("No route to host")


def test_threads_follow_the_cores_that_others_leave_free(monkeypatch, capsys):
    threads, clock, free = [4], [0.0], [0.0]
    monkeypatch.setattr(cores, "_state", {})
    monkeypatch.setattr(cores, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(cores, "_free_seconds", lambda: free[0])
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads[-1])
    monkeypatch.setattr(torch, "set_num_threads", threads.append)
    cores.enable()
    for available in (3.9, 2.2, 0.1, 8):
        clock[0], free[0] = clock[0] + 2, free[0] + 2 * available
        cores.share()
    assert threads == [4, 2, 1, 4] and capsys.readouterr().err.count("2 of 4 threads") == 1
