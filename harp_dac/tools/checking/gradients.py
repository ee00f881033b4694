"""Compare the trainer's gradients with those of a plain reference implementation.

The reference is the HARP paper's Algorithm 1, run line by line on unmodified `dac` modules.
"""

from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor, nn

from harp_dac.config.resolve import Config, load_config
from harp_dac.kernels.precision import in_precision, tf32
from harp_dac.kernels.snake.choice import fusing_failure
from harp_dac.method.draws import RandomChoices
from harp_dac.support.errors import UserError
from harp_dac.tools.benchmark.reference import ReferenceTrainer
from harp_dac.training.distributed.world import World
from harp_dac.training.step.state import TrainState
from harp_dac.training.step.update import OVERFLOWED, train_step

# The keys that the comparison takes from the user's run, by their beginnings.
_KEPT_KEYS = ("DAC.", "Discriminator.", "amp", "precision", "tf32", "compile")
_EXAMPLES = 2
_SAMPLES = 8192
# The bounds of the relative error that is allowed.
_LEAST_ALLOWED = 0.01
_MOST_ALLOWED = 0.7

Gradients = dict[str, Tensor]
"""The flattened gradient of each part of the model, such as `encoder`."""

_Network = Callable[[Tensor], Tensor | list[Tensor]]


def gradients(config: Config, device: torch.device) -> str:
    """Check a training step's gradients on `device` against the paper's Algorithm 1 in fp32.

    The step runs on noise, with the networks and the precision of `config` and the recipe of
    `_comparable`. Algorithm 1 runs on unmodified `dac` modules. A gradient's relative error may be
    1% plus twice the error that the same precision causes in those modules, and at most 70%.

    Returns:
        A line that gives the relative error of the gradients of the encoder, the quantizer, the
        decoder, the band parameters and the discriminator.

    Raises:
        UserError: if an error is larger than is allowed.
    """
    config = _comparable(config)
    run = config.run
    state = TrainState(config, device)
    length = max(_SAMPLES, 4 * state.groups.hop_length)
    noise = torch.randn(_EXAMPLES, 1, length, generator=torch.Generator().manual_seed(0))
    audio = (0.1 * noise).to(device)
    choices = RandomChoices(run.seed, 0, 0, _EXAMPLES, _EXAMPLES)
    active = choices.active_groups(len(state.groups), 0.5).tolist()
    found = _our_gradients(state, audio)
    del state  # to make room for the reference

    exact = rounded = _literal_gradients(config, audio, active, "fp32", allow_tf32=False)
    if run.number_format != "fp32" or (run.tf32 and device.type == "cuda"):
        rounded = _literal_gradients(config, audio, active, run.number_format, run.tf32)
    texts = []
    wrong = []
    for part, values in found.items():
        error = _relative_error(values, exact[part])
        stock_error = _relative_error(rounded[part], exact[part])
        allowed = min(_LEAST_ALLOWED + 2 * stock_error, _MOST_ALLOWED)
        texts.append(f"{part} {error:.2%}")
        if not error <= allowed:
            wrong.append(f"{part} by {error:.1%}, where {allowed:.1%} is allowed")
    if wrong:
        raise UserError(
            f"they differ from Algorithm 1's: {'; '.join(wrong)}. Try --compile false, then "
            "--precision fp32 --tf32 false, then another version of torch."
        )
    text = f"in {run.number_format}, off Algorithm 1's in fp32 by: {', '.join(texts)}"
    failure = fusing_failure(device)
    return f"{text}. Snake is not fused: {failure}" if failure else text


def _comparable(config: Config) -> Config:
    """Return the paper's recipe with the networks and precision of `config`, made easy to compare.

    To keep rounding from dominating, a waveform loss replaces the mel loss, and each codebook has
    two entries. The learning rate is 0.
    """
    keys = {name: value for name, value in config.values.items() if name.startswith(_KEPT_KEYS)}
    paper = load_config(["--args.load", "conf/harp44k.yml"])
    lambdas = dict(paper.run.lambdas)
    if not (config.run.is_adversarial and "dac" in config.run.discriminators):
        # The reference needs a discriminator, so it gets the smallest.
        keys |= {"Discriminator.periods": [], "Discriminator.fft_sizes": [64]}
        keys |= {"Discriminator.rates": [], "Discriminator.bands": [[0.0, 1.0]]}
    return paper.updated(
        keys
        | {
            # A log-magnitude's gradient is mostly rounding at half precision.
            "lambdas": lambdas | {"mel/loss": 0.0, "waveform/loss": 10.0},
            "DAC.codebook_size": 2,  # so that rounding seldom changes a code
            "StageGroups.n_groups": min(4, keys["DAC.n_codebooks"]),
            "GroupQuantizer.codebook_update": "gradient",
            "AdamW.lr": 0.0,
        }
    )


def _our_gradients(state: TrainState, audio: Tensor) -> Gradients:
    assert state.discriminator is not None and state.optimizer_d is not None
    found: Gradients = {}
    parts = _parts_of(state.generator, state.harp.parameters())
    _record(found, state.optimizer_g.adamw, parts)
    _record(found, state.optimizer_d.adamw, {"discriminator": state.discriminator.parameters()})
    while train_step(state, World(state.device), audio).get(OVERFLOWED):
        state.progress.step = 0  # fp16 tries the same step again with a lower scale
    return found


def _literal_gradients(
    config: Config, audio: Tensor, active: list[int], number_format: str, allow_tf32: bool
) -> Gradients:
    """Return the gradients of Algorithm 1. `active` is each example's number of active groups."""
    trainer = ReferenceTrainer(config, audio.device)
    model = trainer.generator
    for network in (model.encoder, model.decoder, *trainer.discriminator.discriminators):
        network.forward = partial(_rounded, number_format, network.forward)
    found: Gradients = {}
    _record(found, trainer.optimizer_g, _parts_of(model, [trainer.mu, trainer.sigma]))
    _record(found, trainer.optimizer_d, {"discriminator": trainer.discriminator.parameters()})
    with tf32(allow_tf32):
        trainer.step(audio, active)
    return found


def _rounded(number_format: str, network: _Network, x: Tensor) -> Tensor | list[Tensor]:
    """Run `network` in `number_format`, and return its result in float32."""
    result = in_precision(number_format, network, x)
    return result.float() if isinstance(result, Tensor) else [part.float() for part in result]


def _parts_of(model: nn.Module, bands: Iterable[Tensor]) -> dict[str, Iterable[Tensor]]:
    names = ("encoder", "quantizer", "decoder")
    return {**{name: model.get_submodule(name).parameters() for name in names}, "bands": bands}


def _record(
    found: Gradients, optimizer: torch.optim.Optimizer, parts: dict[str, Iterable[Tensor]]
) -> None:
    """Put the gradient of each of `parts` in `found` whenever `optimizer` takes a step."""
    listed = {name: list(parameters) for name, parameters in parts.items()}

    def record(*_: object) -> None:
        for name, parameters in listed.items():
            own = (torch.zeros_like(p) if p.grad is None else p.grad for p in parameters)
            found[name] = torch.cat([gradient.flatten().cpu() for gradient in own])

    optimizer.register_step_pre_hook(record)


def _relative_error(found: Tensor, expected: Tensor) -> float:
    return float((found - expected).norm() / expected.norm())
