"""The steps that are compared, on the same audio and the same dropout."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np
import torch

from harp_dac.benchmark.reference import ReferenceTrainer
from harp_dac.config.resolve import load_config
from harp_dac.method.draws import Draws
from harp_dac.training.state import TrainState
from harp_dac.training.step import train_step
from harp_dac.training.world import World

_RECIPES = {
    "stock": "dac44k",
    "literal": "harp44k",
    "dac": "dac44k",
    "exact": "harp44k",
    "sampled": "harp44k-fast",
}
_SMALL = ["--DAC.encoder_dim", "16", "--DAC.decoder_dim", "256"]
_SMALL += ["--Discriminator.periods", "[]", "--Discriminator.fft_sizes", "1024"]
_DROPOUT = 0.5


@dataclass(frozen=True)
class Workload:
    size: str = "paper"
    batch_size: int = 4
    duration: float = 0.25
    groups: int = 4
    device: str = "cpu"
    precision: str = "fp32"  # of our arms; the references run as DAC's configs do, in fp32
    compile: bool | None = None


def build_step(arm: str, load: Workload, round_index: int) -> Callable[[], object]:
    """A function that takes one whole step: both networks, all losses, both optimisers."""
    keys = {"batch_size": load.batch_size, "precision": load.precision}
    keys |= {} if load.compile is None else {"compile": load.compile}
    words = [word for name, value in keys.items() for word in (f"--{name}", str(value))]
    words += ["--StageGroups.n_groups", str(load.groups), *(_SMALL if load.size == "small" else [])]
    config = load_config(["--args.load", f"conf/{_RECIPES[arm]}.yml", *words])
    device = torch.device(load.device)
    shape = (load.batch_size, 1, round(load.duration * config.values["DAC.sample_rate"]))
    audio = (0.1 * torch.randn(shape, generator=torch.Generator().manual_seed(0))).to(device)
    draws = typical_draws(load.batch_size, load.groups, round_index)

    if arm in ("stock", "literal"):
        reference = ReferenceTrainer(config, device)
        mix = draws.active_groups(load.groups, _DROPOUT).tolist() if arm == "literal" else None
        return lambda: reference.step(audio, mix)
    state = TrainState(config, device)

    def step() -> object:
        state.progress.step = draws.step
        return train_step(state, World(device), audio)

    return step


def typical_draws(batch_size: int, n_groups: int, round_index: int) -> Draws:
    """The draws of the first real step that has the average amount of work.

    Its batch has the expected number of active groups, 3.5 an example for four groups. At
    most a quarter of the examples that `sampled` picks draw the first group, which saves a pass.
    """
    mean = (1 - _DROPOUT) * n_groups + _DROPOUT * (2 * n_groups + 1) / 3
    due = round(mean * batch_size * (round_index + 1)) - round(mean * batch_size * round_index)
    for step in count():
        draws = Draws(0, step, 0, batch_size, batch_size)
        active = draws.active_groups(n_groups, _DROPOUT)
        drawn = draws.one_group(active)[draws.one_in(4)]
        is_dear = n_groups == 1 or np.count_nonzero(drawn) >= 0.75 * len(drawn)
        if active.sum() == due and is_dear:
            return draws
    raise AssertionError
