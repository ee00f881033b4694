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
    assert moved == list(start)

    with subtests.test("dropout"):
        assert first["groups"] != second["groups"]
    with subtests.test("one process's batch is not finite"):
        assert first["after_nan"] == second["after_nan"] == []
    with subtests.test("a quantizer that does not sum its statistics"):
        assert "sync_codebook=True" in first["unsynced"] and "drift" in second["unsynced"]
    with subtests.test("the pieces warn"):
        without_all_reduce, by_gradient, unsummed, right = first["pieces"]
        assert "codebooks drift apart" in without_all_reduce
        assert "sums no gradient" in by_gradient
        assert "weights differ" in unsummed
        assert right == ""
