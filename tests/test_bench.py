"""The benchmark's bookkeeping. Nothing here judges a time."""

import json
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import dac
import torch
from helpers import run

from harp_dac.benchmark import meters, steps
from harp_dac.benchmark.arms import Workload, typical_draws
from harp_dac.benchmark.counts import count_steps
from harp_dac.benchmark.fused import inductor_kernels
from harp_dac.benchmark.meters import count_work
from harp_dac.benchmark.traffic import Traffic, counting
from harp_dac.kernels import snake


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


def test_ratios_are_of_the_timed_steps_alone(monkeypatch):
    """On a clock that only the steps advance: the warm-up is dear, and the machine slows."""
    now, order = [0.0], []

    def build_step(arm, load, round_index):
        costs = iter([100.0, *[{"stock": 2.0, "exact": 3.0 + round_index}[arm]] * 2])
        order.append(arm)

        def step():
            now[0] += next(costs)
            weight = torch.ones(4, {"stock": 4, "exact": 12}[arm], requires_grad=True)
            (torch.ones(4, 4) @ weight).sum().backward()

        return step

    peaks = iter([10, 50, 10, 30, 10, 20, 10, 40])
    monkeypatch.setattr(meters, "build_step", build_step)
    monkeypatch.setattr(meters, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr(meters, "peak_resident_bytes", lambda: next(peaks))
    monkeypatch.setattr(steps, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    exact = steps.compare_steps(["exact"], Workload(), rounds=2, steps=2)["exact"]
    assert order == ["stock", "exact", "exact", "stock"] and exact["seconds_by_round"] == [3, 4]
    assert [exact[f"{name}_ratio"] for name in ("time", "flops", "memory")] == [1.75, 3, 0.5]


def test_the_command_counts_harps_further_decoder_passes(tmp_path):
    small = ["--size", "small", "--duration", 0.05, "--rounds", 1, "--steps", 1, "--arms", "exact"]
    run("harp_dac.bench", "--output", tmp_path / "bench.json", *small)
    stock, exact = json.loads((tmp_path / "bench.json").read_text()).values()
    decoder = dac.DAC(encoder_dim=16, decoder_dim=256).decoder
    one_pass = count_work(lambda: decoder(torch.zeros(4, 256, 5)))[0]
    # 2.5 more passes forward and back, and one back to the latent; a little is saved elsewhere.
    assert 6 < (exact["flops"] - stock["flops"]) / one_pass < 2.5 * 3 + 1
    assert exact["activations_ratio"] < 1


def test_traffic_is_counted_as_by_hand():
    x, row, traffic = torch.empty(10, 100, device="meta"), torch.ones(100), Traffic()
    with counting(traffic):
        (x.T.T + row.to("meta")).sum().item()
    assert traffic.operations == {"add": 1, "sum": 1}
    assert traffic.bytes == {"add": 4 * (1000 + 100 + 1000), "sum": 4 * (1000 + 1)}
    assert (traffic.copies, traffic.copied_bytes, traffic.waits) == (1, 400, 2)


def test_the_fused_snake_is_one_kernel_each_way():
    x, alpha = ((torch.Size(shape), torch.float32) for shape in ([64, 2000, 96], [96]))
    passes = [
        [round(size / (4 * x[0].numel()), 1) for size in inductor_kernels(*call)]
        for call in [(snake._fused_value, x, alpha), (snake._fused_gradients, x, alpha, x)]
    ]
    # torch 2.9 cannot yet sum along the rows of a tensor in the kernel that writes it.
    fuses_sums = hasattr(torch._inductor.config.triton, "mix_order_reduction")
    assert passes == [[2.0], [3.0] if fuses_sums else [3.0, 2.0]]


def test_a_step_at_the_papers_size_keeps_to_its_budget_on_a_gpu():
    budgets = {"dac": (0.75, 0.9), "sampled": (1.0, 1.2), "exact": (1.4, 1.5)}
    found = count_steps(list(budgets), Workload(duration=1.0), rounds=1)
    for arm, (size, operations) in budgets.items():
        assert found[arm]["bytes_ratio"] <= size and found[arm]["operations_ratio"] <= operations
        assert found[arm]["waits"] == 0 and found[arm]["host_to_device_bytes"] < 1000
    with torch.device("meta"):
        networks = torch.nn.ModuleList(
            [dac.DAC(encoder_rates=[2, 4, 8, 8]), dac.model.Discriminator()]
        )
    assert found["stock"]["all_reduce_bytes"] == sum(p.nbytes for p in networks.parameters())
