"""Build the training steps that are compared, on the same audio and dropout.

An *arm* is one implementation of a training step. `stock` is DAC's own, and `literal` is the HARP
paper's Algorithm 1 line by line; these two are the references. `dac`, `exact` and `sampled` are our
trainer with dac44k.yml, harp44k.yml and harp44k-fast.yml. `wrapper` is the step of `stock` with its
generator in a `Harp`, which has the sampled loss and the fast layers.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import count

import numpy as np
import torch
from torch import Tensor

from harp_dac.config.resolve import Config, load_config
from harp_dac.method.draws import RandomChoices
from harp_dac.method.groups import group_sizes
from harp_dac.tools.benchmark.reference import ReferenceTrainer
from harp_dac.training.distributed.world import World
from harp_dac.training.step.state import TrainState
from harp_dac.training.step.update import train_step
from harp_dac.wrapping.harp import Harp

_RECIPES = {
    "stock": "dac44k",
    "literal": "harp44k",
    "dac": "dac44k",
    "exact": "harp44k",
    "sampled": "harp44k-fast",
    "wrapper": "harp44k-fast",
}
# The arguments of `dac.DAC` for each size of model.
WIDTHS = {"paper": {}, "small": {"encoder_dim": 16, "decoder_dim": 256}}
_SMALL_DISCRIMINATOR = {"Discriminator.periods": [], "Discriminator.fft_sizes": [1024]}
_DROPOUT = 0.5


@dataclass(frozen=True)
class Workload:
    """The model, batch and device on which a training step is benchmarked.

    Attributes:
        size: The model's size, `paper` or `small`.
        batch_size: The number of clips.
        duration: The length of a clip, in seconds.
        groups: The number of RVQ groups.
        device: `cpu`, `cuda` or `meta`.
        precision: The number format of our trainer. The reference steps, `stock` and `literal`,
            and `wrapper` run in fp32, as DAC's configs do.
        compile: The value of the training key `compile`, or None to keep the config's.
    """

    size: str = "paper"
    batch_size: int = 4
    duration: float = 0.25
    groups: int = 4
    device: str = "cpu"
    precision: str = "fp32"
    compile: bool | None = None


def build_step(arm: str, load: Workload, round_index: int) -> Callable[[], object]:
    """Return a function that takes one training step of the generator and the discriminator.

    `arm` is a name in `harp_dac.bench.ARMS`. Every call trains on the same batch of noise, with the
    same group dropout, which `typical_draws` chooses from the benchmark's `round_index`.
    """
    config = _config_of(arm, load)
    device = torch.device(load.device)
    shape = (load.batch_size, 1, round(load.duration * config.values["DAC.sample_rate"]))
    audio = (0.1 * torch.randn(shape, generator=torch.Generator().manual_seed(0))).to(device)
    draws = typical_draws(load.batch_size, load.groups, round_index)

    if arm in ("stock", "literal"):
        reference = ReferenceTrainer(config, device)
        active = draws.active_groups(load.groups, _DROPOUT).tolist() if arm == "literal" else None
        return lambda: reference.step(audio, active)
    if arm == "wrapper":
        return _wrappers_step(config, audio, draws, load.groups)
    state = TrainState(config, device)

    def step() -> object:
        state.progress.step = draws.step
        return train_step(state, World(device), audio)

    return step


def _wrappers_step(
    config: Config, audio: Tensor, draws: RandomChoices, n_groups: int
) -> Callable[[], object]:
    sizes = list(group_sizes(config.values["DAC.n_codebooks"], n_groups=n_groups))
    wrap = partial(Harp, sizes=sizes, subsample=4, sample_groups=True, fast_layers=True)
    reference = ReferenceTrainer(config, audio.device, wrap)
    place = torch.tensor([draws.seed, draws.step])

    def step() -> object:
        reference.generator.set_extra_state(place)
        return reference.step(audio)

    return step


def typical_draws(batch_size: int, n_groups: int, round_index: int) -> RandomChoices:
    """Return the random choices, such as group dropout, of a training step of average cost.

    It is the first step of a run with seed 0 that meets two conditions. Its batch has the expected
    total of active groups, which is 3.5 an example for four groups. And of the examples on which
    the arm `sampled` computes the band loss, at most a quarter draw the first group, since that
    group saves a decoder pass.

    If the expected total is not a whole number, successive values of `round_index` take it up or
    down, so that the mean over the benchmark's rounds is right.
    """
    mean = (1 - _DROPOUT) * n_groups + _DROPOUT * (2 * n_groups + 1) / 3
    due = round(mean * batch_size * (round_index + 1)) - round(mean * batch_size * round_index)
    for step in count():
        draws = RandomChoices(0, step, 0, batch_size, batch_size)
        active = draws.active_groups(n_groups, _DROPOUT)
        drawn = draws.one_group(active)[draws.one_in(4)]
        is_costly = n_groups == 1 or np.count_nonzero(drawn) >= 0.75 * len(drawn)
        if active.sum() == due and is_costly:
            return draws
    raise AssertionError


def _config_of(arm: str, load: Workload) -> Config:
    keys: dict[str, object] = {
        "batch_size": load.batch_size,
        "precision": load.precision,
        "StageGroups.n_groups": load.groups,
    }
    keys |= {f"DAC.{name}": width for name, width in WIDTHS[load.size].items()}
    if load.size == "small":
        keys |= _SMALL_DISCRIMINATOR
    if load.compile is not None:
        keys["compile"] = load.compile
    words = ["--args.load", f"conf/{_RECIPES[arm]}.yml"]
    for name, value in keys.items():
        words += [f"--{name}", str(value)]
    return load_config(words)


def with_stock_first(arms: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(["stock", *arms]))


def describe(load: Workload) -> dict[str, object]:
    """Return the fields of `load` and torch's version, which a result records as its `setup`."""
    return asdict(load) | {"torch": str(torch.__version__)}
