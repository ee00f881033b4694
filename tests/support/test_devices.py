"""Choosing a device, and naming the cause when a GPU cannot be used."""

import pytest
import torch
from helpers import CPU

from harp_dac.support import devices
from harp_dac.support.errors import UserError


@pytest.fixture
def driver(tmp_path, monkeypatch):
    """Makes nvidia-smi answer, on a machine where torch sees no GPU."""
    monkeypatch.setenv("PATH", str(tmp_path))
    for name in ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", "13.0")

    def answer(text):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{text}'\n")
        (tmp_path / "nvidia-smi").chmod(0o755)

    return answer


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        ("NVIDIA A100, 535.104.05", "Driver 535.104.05.*needs driver 580.*cu126"),
        ("Failed to initialize NVML: Driver/library version mismatch", "mismatch.*reboot"),
    ],
)
def test_a_gpu_that_torch_cannot_see_is_an_error(driver, answer, error, monkeypatch):
    driver(answer)
    with pytest.raises(UserError, match=error):
        devices.choose_device("auto")
    assert devices.choose_device("cpu") == CPU.device
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.choose_device("auto") == CPU.device


def test_no_gpu_is_no_error_unless_slurm_gave_one(driver, monkeypatch):
    driver("No devices were found")
    assert devices.choose_device("auto") == CPU.device
    monkeypatch.setenv("SLURM_JOB_GPUS", "0,1")
    with pytest.raises(UserError, match="SLURM_JOB_GPUS is 0,1"):
        devices.choose_device("auto")


def test_a_gpu_without_kernels_is_an_error(driver, monkeypatch):
    def ones(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution\nMore")

    driver("Tesla V100, 580.65.06")
    monkeypatch.setattr(torch, "ones", ones)
    with pytest.raises(UserError, match=r"Driver 580.65.06.*V100 or older"):
        devices.try_kernel(torch.device("cuda"))
