"""What a run's processes share, on mocks: sums of gradients, loader workers and errors."""

from dataclasses import dataclass, field
from unittest import mock

import pytest
import torch
from helpers import CPU, noise, tiny_state

from harp_dac.training import datasets
from harp_dac.training.distributed import buckets
from harp_dac.training.distributed.world import World, cause_of
from harp_dac.training.step.update import train_step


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
