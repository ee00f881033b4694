"""`Harp` in real loops on two processes, against one process on the joined batches."""

import subprocess
import sys

import own_loops
import pytest
import torch
from helpers import assert_same_tensors
from own_loops import BATCHES, OPTIONS, codec, rvq_codec, state_of, train, wrapped

from harp_dac import Harp

pytestmark = pytest.mark.slow


def test_two_processes_update_as_one_does_on_the_joined_batch(tmp_path, subtests):
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    done = subprocess.run(
        [*launch, own_loops.__file__, tmp_path], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"{rank}.pth") for rank in range(2))

    alone = {name: train(wrapped(**options), BATCHES) for name, options in OPTIONS.items()}
    alone["checkpointed"] = alone["paper"]
    alone["revived"] = train(wrapped(revive_below=0.5), BATCHES[:1])
    alone["accumulated"] = train(wrapped(dropout=0), BATCHES)
    alone["rvq"] = train(Harp(rvq_codec()), [audio.float() for audio in BATCHES])
    pairs = [torch.cat(BATCHES[:2]), torch.cat(BATCHES[2:])]
    alone["accelerate"] = train(Harp(codec()), pairs, 2)
    alone["pieces"] = own_loops.with_pieces(BATCHES[:2])
    alone["trainer"] = own_loops.with_trainer(BATCHES[0], tmp_path / "alone")
    decayed = train(Harp(own_loops.transformers_dac()).double(), BATCHES[:3], weight_decay=0.1)
    alone |= dict.fromkeys([*own_loops.DDP_OPTIONS, "reentrant"], decayed)
    alone["loaded"] = alone["loaded within"] = train(wrapped(seed=5), BATCHES[:3])
    for name, expected in alone.items():
        with subtests.test(name):
            assert_same_tensors(second[name], first[name], 0)
            assert_same_tensors(first[name], expected, 1e-4 if name == "rvq" else 1e-6)
    with subtests.test("lightning"):
        expected = own_loops.with_lightning(BATCHES[:2], 1)
        assert_same_tensors(second["lightning"], first["lightning"], 0)
        for part in ("encoder", "codebook", "decoder", "bands", "discriminator"):
            found, wanted = (
                torch.cat([change.flatten() for name, change in changes.items() if part in name])
                for changes in (first["lightning"], expected)
            )
            assert (found - wanted).norm() < 0.01 * wanted.norm(), part
    start = state_of(wrapped())
    moved = [name for name in start if not start[name].equal(first["paper"][name])]
    assert moved == [name for name in start if not name.endswith("_step")]

    with subtests.test("dropout"):
        assert first["groups"] != second["groups"]
    with subtests.test("one process's batch is not finite"):
        assert first["after_nan"] == second["after_nan"] == []
    with subtests.test("each process in a group of its own"):
        for rank, found in enumerate((first, second)):
            halves = [audio.chunk(2)[rank] for audio in BATCHES[:2]]
            assert_same_tensors(found["own group"], train(wrapped(), halves), 1e-9)
    for cause in first["refusals"]:
        with subtests.test(cause):
            assert cause in first["refusals"][cause] and cause in second["refusals"][cause]
