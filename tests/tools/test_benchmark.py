"""The benchmark's bookkeeping. Nothing here judges a time."""

import json
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import dac
import numpy as np
import pytest
import torch
from helpers import run

from harp_dac import bench
from harp_dac.kernels.precision import in_precision
from harp_dac.kernels.snake.choice import apply_snake
from harp_dac.tools.benchmark import inference, meters, steps
from harp_dac.tools.benchmark.arms import Workload, typical_draws
from harp_dac.tools.benchmark.counts import count_coding, count_step, count_steps
from harp_dac.tools.benchmark.meters import count_work
from harp_dac.tools.benchmark.traffic import Traffic, counting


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


@pytest.mark.slow
def test_the_command_counts_harps_further_decoder_passes(tmp_path):
    small = ["--size", "small", "--duration", 0.05, "--rounds", 1, "--steps", 1, "--arms", "exact"]
    run("harp_dac.bench", "--output", tmp_path / "bench.json", *small)
    stock, exact = json.loads((tmp_path / "bench.json").read_text()).values()
    decoder = dac.DAC(encoder_dim=16, decoder_dim=256).decoder
    one_pass = count_work(lambda: decoder(torch.zeros(4, 256, 5)))[0]
    # 2.5 more passes forward and back, and one back to the latent; a little is saved elsewhere.
    assert 6 < (exact["flops"] - stock["flops"]) / one_pass < 2.5 * 3 + 1
    assert exact["activations_ratio"] < 1


def test_coding_is_compared_by_the_fastest_round_and_against_the_models_results(monkeypatch):
    now = [0.0]

    def arm(costs, error):
        costs = iter([100] * 4 + costs)  # after the warm-up

        def call(signal):
            now[0] += next(costs)
            return signal * (1 + error)

        return inference._Arm(call, call)

    monkeypatch.setattr(inference, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    arms = {"model": arm([6, 12, 8, 10], 0), "other": arm([3, 5, 2, 4], 1e-3)}
    other = inference._measure(arms, np.array([[0.0, 1, 2, 3]]), hop=1, rounds=2)["other"]
    assert (other["encode_speed_ratio"], other["decode_speed_ratio"]) == (3, 2.5)
    assert other["equal_codes"] == 0.25 and other["agreement_db"] == pytest.approx(60)


@pytest.mark.slow
def test_every_way_to_code_in_the_benchmark_gives_the_models_result(tmp_path, capsys):
    small = ["--size", "small", "--duration", "0.25", "--rounds", "1", "--device", "cpu"]
    bench.main(["--coding", "--output", str(tmp_path / "coding.json"), *small])
    found = json.loads((tmp_path / "coding.json").read_text())
    assert list(found) == ["model", "tokenizer", "streaming", "transformers", "onnxruntime"]
    for name in list(found)[1:]:
        agreement = found[name]["agreement_db"]  # None if there is no difference at all
        assert found[name]["equal_codes"] == 1 and (agreement is None or agreement > 90)
    assert found["tokenizer"]["latent_agreement_db"] > 90
    assert found["tokenizer"]["narrow_lookahead_seconds"] == 4757 / 44100
    assert found["tokenizer"]["causal_lookahead_seconds"] == 293 / 44100
    assert "Against onnxruntime" in capsys.readouterr().out


def test_traffic_is_counted_as_by_hand():
    x, row, traffic = torch.empty(10, 100, device="meta"), torch.ones(100), Traffic()
    with counting(traffic):
        (x.T.T + row.to("meta")).sum().item()
    assert traffic.operations == {"add": 1, "sum": 1}
    assert traffic.bytes == {"add": 4 * (1000 + 100 + 1000), "sum": 4 * (1000 + 1)}
    assert (traffic.copies, traffic.copied_bytes, traffic.waits) == (1, 400, 2)


@pytest.mark.parametrize(("precision", "size"), [("fp32", 4), ("bf16", 2)])
def test_a_convolution_is_counted_with_its_bias_passes_and_flops(precision, size):
    layer, traffic = torch.nn.Conv1d(3, 5, 7, padding=3, device="meta"), Traffic()
    x = torch.empty(2, 3, 100, device="meta")
    with counting(traffic):
        in_precision(precision, layer, x).sum().backward()
    assert traffic.bytes["convolution"] == size * (600 + 105 + 1000)
    assert traffic.bytes["bias"] == size * 2 * 1000
    assert traffic.operations["bias_backward"] == 1
    assert traffic.flops == 2 * (2 * 1000 * 3 * 7)  # forward, and back to the weight


def test_the_fused_snake_passes_over_its_signal_twice_forward_and_three_times_back():
    x = torch.empty(4, 6400, 96, device="meta", requires_grad=True)
    alpha, traffic = torch.empty(1, 96, 1, device="meta", requires_grad=True), Traffic()
    with counting(traffic):
        y = apply_snake(x.mT, alpha, compile=True)
        torch.autograd.grad(y, (x, alpha), torch.empty_like(y))
    assert traffic.operations == {"snake": 1, "snake_backward": 1, "sum": 1}
    passes = {name: round(size / x.nbytes, 1) for name, size in traffic.bytes.items()}
    assert passes == {"snake": 2, "snake_backward": 3, "sum": 0}


@pytest.mark.slow
def test_coding_at_the_papers_size_moves_fewer_bytes_than_the_stock_model():
    found = count_coding("paper")
    for action in ("encode", "decode"):
        assert found[action]["bytes_ratio"] < 1
        assert found[action]["host_to_device_copies"] == 1
        assert found[action]["flops_ratio"] == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_a_step_at_the_papers_size_keeps_to_its_budget_on_a_gpu():
    budgets = {"dac": (0.72, 0.9), "sampled": (0.8, 1.2), "exact": (1.3, 1.5)}
    found = count_steps([*budgets, "wrapper"], Workload(duration=1.0), rounds=1)
    assert (
        found["wrapper"]["bytes_ratio"] < 1 and found["wrapper"]["waits"] <= found["stock"]["waits"]
    )
    for arm, (size, operations) in budgets.items():
        assert found[arm]["bytes_ratio"] <= size and found[arm]["operations_ratio"] <= operations
        assert found[arm]["waits"] == 0 and found[arm]["host_to_device_bytes"] < 1000
    in_bf16 = count_step("exact", Workload(duration=1.0, device="meta", precision="bf16"), 0)
    assert in_bf16.bytes.total() <= 0.9 * found["stock"]["bytes"]
    with torch.device("meta"):
        networks = torch.nn.ModuleList(
            [dac.DAC(encoder_rates=[2, 4, 8, 8]), dac.model.Discriminator()]
        )
    assert found["stock"]["all_reduce_bytes"] == sum(p.nbytes for p in networks.parameters())
