"""The moving average of the generator's weights."""

import dac
import pytest
import torch
from helpers import (
    CPU,
    PARTS,
    assert_identical_checkpoints,
    logged_values,
    noise,
    tiny_state,
    train_here,
)

from harp_dac.coding.weights.loading import read_weights
from harp_dac.training.step.update import train_step


@pytest.mark.slow
def test_the_average_is_the_closed_form_over_the_good_steps():
    state, history = tiny_state(weight_average=0.8, **{"AdamW.lr": 0.01}), []
    for step in range(5):
        audio = noise(seed=step) * (torch.nan if step in (0, 3) else 1)
        if not train_step(state, CPU, audio)["other/skipped"]:
            history.append({n: t.clone() for n, t in state.generator.state_dict().items()})
    expected = {
        name: (0.64 * history[0][name] + 0.8 * history[1][name] + history[2][name]) / 2.44
        for name in history[0]
    }
    torch.testing.assert_close(state.average.tensors, expected)


@pytest.mark.slow
def test_the_average_is_a_validated_stock_dac_and_everything_resumes_exactly(collection, tmp_path):
    keys = {"weight_average": 0.9, "lr_warmup": 3, "lr_factors": "decoder=30 bands=9"}
    keys |= {"freeze": "encoder", "log_grad_norms": True, "GroupQuantizer.seed_step": 1}
    keys |= {"data": collection, "resume_if_present": True}
    for folder, steps in [("whole", 4), ("parts", 2), ("parts", 4)]:
        train_here(keys=keys, save_path=tmp_path / folder, num_iters=steps)
    assert_identical_checkpoints(tmp_path / "whole/latest", tmp_path / "parts/latest")

    path = tmp_path / "whole/latest/average/weights.pth"
    torch.testing.assert_close(
        dac.DAC.load(path, strict=True).state_dict(), read_weights(path).tensors
    )
    still = {"freeze": list(PARTS), "num_iters": 1}
    again = train_here(keys=still, data=collection, save_path=tmp_path / "again", init_from=path)
    averaged, raw = (
        logged_values(tmp_path / "whole", f"{p}mel/loss/val")[4] for p in ("average/", "")
    )
    assert averaged == pytest.approx(again.progress.best_mel, rel=1e-6)
    assert averaged != pytest.approx(raw, rel=1e-4)
