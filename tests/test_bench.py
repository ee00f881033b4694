"""The benchmark's bookkeeping. Nothing here judges a time."""

import json

import pytest
import torch
from helpers import run

from harp_dac.benchmark.arms import typical_draws
from harp_dac.benchmark.meters import count_work


def test_timed_steps_have_the_papers_mean_dropout():
    rounds = [typical_draws(4, 4, index) for index in range(2)]
    assert [draws.active_groups(4, 0.5).mean() for draws in rounds] == [3.5, 3.5]
    for draws in rounds:
        (drawn,) = draws.one_group(draws.active_groups(4, 0.5))[draws.one_in(4)]
        assert drawn > 0


def test_work_is_counted_as_by_hand():
    x, w = torch.ones(8, 16), torch.ones(16, 4, requires_grad=True)

    def twice():
        for _ in range(2):
            (x @ w).exp().sum().backward()

    assert count_work(twice) == (2 * 2 * (2 * 8 * 16 * 4), 4 * (8 * 16 + 8 * 4))


def test_the_command_writes_ratios_to_stock(tmp_path):
    small = ["--size", "small", "--duration", 0.05, "--rounds", 1, "--steps", 1, "--arms", "exact"]
    run("harp_dac.bench", "--output", tmp_path / "bench.json", *small)
    stock, exact = json.loads((tmp_path / "bench.json").read_text()).values()
    assert exact["time_ratio"] == pytest.approx(exact["seconds"] / stock["seconds"])
    assert exact["memory_ratio"] == pytest.approx(exact["memory_bytes"] / stock["memory_bytes"])
    assert exact["activations_ratio"] < 1 < exact["flops_ratio"]
