"""Tiny models, and ways to run the trainer on them."""

import math
import subprocess
import sys
from pathlib import Path
from unittest import mock

import dac
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.flop_counter import FlopCounterMode

from harp_dac.training import loop
from harp_dac.training.distributed.world import World
from harp_dac.training.run.resuming import load_run_config
from harp_dac.training.session import train
from harp_dac.training.step.state import TrainState
from harp_dac.training.step.update import train_step

ROOT = Path(__file__).parents[2]
CPU = World(torch.device("cpu"))
GPUS = torch.cuda.device_count()
# The step, precision and process tests take these, and so use CUDA and NCCL where they can.
HERE = World(torch.device("cuda", 0)) if GPUS else CPU
ON_TWO = {"device": "cuda" if GPUS > 1 else "cpu"}

TINY = {
    "DAC.encoder_dim": 2,
    "DAC.encoder_rates": [8, 8],
    "DAC.decoder_dim": 16,
    "DAC.decoder_rates": [8, 8],
    "DAC.codebook_size": 16,
    "DAC.codebook_dim": 4,
    "Discriminator.periods": [],
    "Discriminator.fft_sizes": [64],
    "Discriminator.bands": [[0, 0.15]],
    "MelSpectrogramLoss.window_lengths": [64, 256],
    "MelSpectrogramLoss.n_mels": [10, 40],
    "MultiScaleSTFTLoss.window_lengths": [256],
    "AudioDataset.duration": 0.03,
    "val/AudioDataset.n_examples": 3,
    "val_idx": [],
    "batch_size": 4,
    "num_workers": 0,
    "num_iters": 4,
    "valid_freq": 2,
    "log_freq": 2,
    "device": "cpu",
    "tf32": False,
}
# How many groups are active in each example of a batch.
MIXES = [[1] * 4, [2] * 4, [3] * 4, [4] * 4, [2, 4, 1, 3]]
# With these keys, a few steps seed and revive codebooks and lower the learning rate.
BUSY = {
    "GroupQuantizer.seed_step": 1,
    "GroupQuantizer.revive_below": 0.5,
    "ExponentialLR.gamma": 0.9,
}
# The parts of a DAC that `freeze` can name.
PARTS = ("encoder", "quantizer", "decoder")


def flags(recipe="harp44k", keys=None, **more):
    """The command line of a shipped recipe, shrunk."""
    values = TINY | (keys or {}) | more
    words = [word for name, value in values.items() for word in (f"--{name}", str(value))]
    return ["--args.load", f"conf/{recipe}.yml", *words]


def tiny_config(recipe="harp44k", keys=None, **more):
    return load_run_config(flags(recipe, keys, **more))


def tiny_state(recipe="harp44k", keys=None, **more):
    return TrainState(tiny_config(recipe, keys, **more), CPU.device)


def state_here(recipe="harp44k", keys=None, **more):
    return TrainState(tiny_config(recipe, keys, **more), HERE.device)


def train_here(recipe="harp44k", keys=None, **more):
    return train(tiny_config(recipe, keys, **more), CPU)


def counted_steps():
    return mock.patch.object(loop, "train_step", side_effect=loop.train_step)


def tiny_dac(seed=0, **kwargs):
    torch.manual_seed(seed)
    defaults = {name[4:]: value for name, value in TINY.items() if name.startswith("DAC.")}
    return dac.DAC(**defaults | kwargs)


def noise(batch=4, length=1280, seed=0):
    return 0.2 * torch.randn(batch, 1, length, generator=torch.Generator().manual_seed(seed))


def step_gradients(state, audio, world=None, log_all=False):
    """Take a step; return its logs and the gradient that each parameter was updated with."""
    modules = {"": state.generator, "bands.": state.harp.bands, "d.": state.discriminator}
    modules |= {f"{name}.": module for name, module in state.added_modules().items()}
    names = {
        id(parameter): prefix + name
        for prefix, module in modules.items()
        if module
        for name, parameter in module.named_parameters()
    }
    gradients = {}

    def record(optimizer, *_):
        for group in optimizer.param_groups:
            gradients.update(
                {names[id(p)]: p.grad.clone() for p in group["params"] if p.grad is not None}
            )

    hooks = [o.adamw.register_step_pre_hook(record) for o in state.optimizers().values()]
    logs = train_step(state, world or World(state.device), audio.to(state.device), log_all)
    for hook in hooks:
        hook.remove()
    return logs, gradients


def assert_same_tensors(found, expected, tolerance):
    """Each tensor agrees to within `tolerance` of its own largest value; None counts as zero."""
    overall = max(float(t.abs().max()) for t in expected.values() if t is not None)
    for name, wanted in expected.items():
        got = found.get(name)
        if got is None and wanted is None:
            continue
        wanted = torch.zeros_like(got) if wanted is None else wanted
        got = torch.zeros_like(wanted) if got is None else got
        # The floor is for gradients that are zero but for rounding.
        bound = tolerance * max(float(wanted.abs().max()), 1e-4 * overall)
        assert float((got - wanted).abs().max()) <= bound, name


def logged_values(folder, tag):
    """A scalar in a run's TensorBoard logs, by step."""
    events = EventAccumulator(str(Path(folder) / "logs")).Reload()
    return {event.step: event.value for event in events.Scalars(tag)}


def command(module, *arguments):
    return [sys.executable, "-m", module, *map(str, arguments)]


def run(module, *arguments, check=True, **options):
    done = subprocess.run(
        command(module, *arguments), capture_output=True, text=True, timeout=600, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stderr
    return done


def checkpoint_tensors(folder):
    """Every tensor and number of a checkpoint that training depends on, by its path."""
    found = {}

    def collect(path, value):
        if isinstance(value, dict):
            for name, item in value.items():
                if name not in ("config", "history", "logs"):
                    collect(f"{path}/{name}", item)
        elif isinstance(value, list | tuple):
            collect(path, dict(enumerate(value)))
        elif isinstance(value, torch.Tensor):
            found[path] = value
        elif isinstance(value, int | float):
            found[path] = torch.tensor(value, dtype=torch.float64)

    for file in sorted(Path(folder).glob("*/*.pth")):
        collect(str(file.relative_to(folder)), torch.load(file, weights_only=True))
    assert found
    return found


def assert_identical_checkpoints(first, second):
    first, second = checkpoint_tensors(first), checkpoint_tensors(second)
    assert first.keys() == second.keys()
    assert [name for name in first if not torch.equal(first[name], second[name])] == []


class Clock:
    """Stands in for the `time` module. It moves only when a test says so."""

    def __init__(self):
        self.now = 0.0

    def perf_counter(self):
        return self.now

    monotonic = perf_counter

    def taking(self, seconds, function):
        """Return `function`, changed so that each call takes `seconds` on this clock."""

        def slow(*arguments):
            self.now += seconds
            return function(*arguments)

        return slow


def flop_counter():
    """torch's counter, which here knows oneDNN's matrix product too."""

    def of_product(x, weight, *_, out_shape):
        return 2 * math.prod(out_shape) * x[-1]

    known = {torch.ops.mkldnn._linear_pointwise: of_product}
    return FlopCounterMode(display=False, custom_mapping=known)
