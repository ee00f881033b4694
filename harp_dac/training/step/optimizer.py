"""The trainer's optimiser, and fp16's loss scale.

Both decide on the device whether to skip a non-finite step, so the host never waits for it.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn

from harp_dac.config import sections
from harp_dac.support.errors import UserError, suggestion


class Optimizer:
    """Fused AdamW, with DAC's exponential decay of the learning rate and its gradient clipping.

    Args:
        decayed: The parameters that get weight decay.
        undecayed: The parameters that do not.
        adamw: AdamW's settings.
        schedule: The settings of the exponential decay.
        max_norm: The norm to which the gradients are clipped.
        warmup: The number of updates over which the learning rate rises linearly.
        factors: A factor on the learning rate, by parameter. One that is left out has the factor 1.
        cooldown: The range of updates over which the learning rate falls linearly to zero.
    """

    def __init__(
        self,
        decayed: Iterable[nn.Parameter],
        undecayed: Iterable[nn.Parameter],
        adamw: sections.AdamW,
        schedule: sections.ExponentialLR,
        max_norm: float,
        warmup: int = 0,
        factors: Mapping[Tensor, float] | None = None,
        cooldown: range = range(0),
    ):
        self.settings = adamw
        self.gamma = schedule.gamma
        self.max_norm = max_norm
        self.warmup = warmup
        self.idle_updates = 0  # The warm-up begins after so many.
        self.factors = factors or {}
        self.cooldown = cooldown
        groups = [{"params": list(decayed)}, {"params": list(undecayed)}]
        self.adamw = torch.optim.AdamW(groups, adamw.lr, amsgrad=adamw.amsgrad, fused=True)
        self._apply_settings()
        self.scheduler = torch.optim.lr_scheduler.ExponentialLR(self.adamw, schedule.gamma)

    @property
    def parameters(self) -> list[nn.Parameter]:
        """The parameters that are not frozen."""
        return [p for group in self.adamw.param_groups for p in group["params"] if p.requires_grad]

    @property
    def learning_rate(self) -> float:
        """The learning rate of the next update, before any of `factors`."""
        step = self.scheduler.last_epoch
        factor = min(1.0, max(step - self.idle_updates + 1, 1) / max(self.warmup, 1))
        if self.cooldown and step > self.cooldown.start:
            factor *= max(self.cooldown.stop - step, 0) / len(self.cooldown)
        return self.adamw.param_groups[0]["lr"] * factor

    def gradients(self) -> list[Tensor]:
        """Return the gradient of each of `parameters`.

        A missing gradient is first set to zeros, so that every process holds the same list.
        """
        for parameter in self.parameters:
            if parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
        return [p.grad for p in self.parameters if p.grad is not None]

    def unscale_and_clip(self, scale: Tensor) -> Tensor:
        """Divide the gradients by the loss scale `scale` and clip them, in place.

        Returns:
            Their unscaled norm before clipping, which is finite only if every gradient is.
        """
        gradients = self.gradients()
        if not gradients:  # Everything is frozen.
            return torch.zeros_like(scale)
        norm = torch.linalg.vector_norm(torch.stack(torch._foreach_norm(gradients))) / scale
        torch._foreach_mul_(gradients, (self.max_norm / (norm + 1e-6)).clamp(max=1) / scale)
        return norm

    def step(self, accept: Tensor) -> None:
        """Update the parameters unless the scalar `accept` is false, and free the gradients."""
        # Fused AdamW skips the update if this is 1, which is how `GradScaler` tells it to.
        self.adamw.found_inf = (~accept).float()  # type: ignore[attr-defined]
        # The groups are split by rate for this call alone, so that a checkpoint fits any factors.
        groups = self.adamw.param_groups
        self.adamw.param_groups = [part for group in groups for part in self._by_rate(group)]
        try:
            self.adamw.step()
        finally:
            self.adamw.param_groups = groups
        self.adamw.zero_grad()

    def advance_schedule(self) -> None:
        """Move the learning rate on by one step."""
        with warnings.catch_warnings():
            # torch would warn of a scheduler step that no update has preceded.
            warnings.filterwarnings("ignore", "Detected call of")
            self.scheduler.step()

    def state_dicts(self) -> dict[str, dict[str, Any]]:
        """Return the optimiser's and the scheduler's state, by file name in a checkpoint."""
        return {
            "optimizer.pth": self.adamw.state_dict(),
            "scheduler.pth": self.scheduler.state_dict(),
        }

    def load(self, files: dict[str, dict[str, Any]]) -> None:
        """Restore the moments and the schedule's position from the `files` of `state_dicts`.

        All settings, such as the learning rate, stay those of the present config.
        """
        self.adamw.load_state_dict(files["optimizer.pth"])
        self.scheduler.load_state_dict(files["scheduler.pth"])
        self._apply_settings()
        if (self.scheduler.base_lrs[0], self.scheduler.gamma) != (self.settings.lr, self.gamma):
            self.scheduler.base_lrs = [self.settings.lr for _ in self.adamw.param_groups]
            self.scheduler.gamma = self.gamma
            for group in self.adamw.param_groups:
                group["lr"] = self.settings.lr * self.gamma**self.scheduler.last_epoch

    def _by_rate(self, group: dict[str, Any]) -> list[dict[str, Any]]:
        """Split a parameter group into one for each learning rate."""
        parts = defaultdict(list)
        for parameter in group["params"]:
            parts[self.factors.get(parameter, 1.0)].append(parameter)
        return [
            group | {"params": parameters, "lr": self.learning_rate * factor}
            for factor, parameters in parts.items()
        ]

    def _apply_settings(self) -> None:
        decays = (self.settings.weight_decay, 0.0)
        for group, decay in zip(self.adamw.param_groups, decays, strict=True):
            group.update(
                betas=tuple(self.settings.betas), eps=self.settings.eps, weight_decay=decay
            )


def rate_factors(
    parameters: Mapping[str, nn.Parameter], patterns: Mapping[str, float]
) -> dict[Tensor, float]:
    """Return the factor on the learning rate of each parameter that a pattern matches.

    A pattern is shell-style, and matches a parameter's name or that of a module that holds it. The
    factors of all matching patterns are multiplied.

    Raises:
        UserError: If a pattern matches nothing.
    """
    factors: dict[Tensor, float] = {}
    for pattern, factor in patterns.items():
        names = [n for n in parameters if fnmatchcase(n, pattern) or fnmatchcase(n, f"{pattern}.*")]
        if not names:
            parts = dict.fromkeys(name.partition(".")[0] for name in parameters)
            hint = suggestion(pattern, parts) or f" The parts are {', '.join(parts)}."
            raise UserError(f"lr_factors: {pattern} matches no parameter.{hint}")
        for name in names:
            parameter = parameters[name]
            factors[parameter] = factors.get(parameter, 1.0) * factor
    return factors


class LossScale(nn.Module):
    """fp16's loss scale, which follows the policy of torch's `GradScaler`.

    `GradScaler` itself reads on the host whether a step overflowed, which waits for the device.

    Outside fp16, `enabled` is false and the scale stays 1.

    Attributes:
        value: The scale, a scalar.
        good_steps: The number of accepted steps since the scale last changed.
    """

    GROWTH_INTERVAL = 2000
    # DAC's gradients are large, so a working scale can lie below 1.
    MINIMUM = 2.0**-10

    value: Tensor
    good_steps: Tensor

    def __init__(self, enabled: bool):
        super().__init__()
        self.enabled = enabled
        self.register_buffer("value", torch.tensor(2.0**16 if enabled else 1.0))
        self.register_buffer("good_steps", torch.tensor(0))

    def can_shrink(self) -> Tensor:
        """Return a boolean scalar that tells whether the scale is in use and above its minimum."""
        return (self.value > self.MINIMUM) & self.enabled

    def update(self, accepted: Tensor, overflowed: Tensor) -> None:
        """Halve the scale after an overflow, or double it after `GROWTH_INTERVAL` good steps.

        Both arguments are boolean scalars. `accepted` tells whether the step updated the generator,
        and `overflowed` whether it was skipped for too high a scale.
        """
        if self.enabled:
            self.good_steps = torch.where(overflowed, 0, self.good_steps + accepted)
            grow = self.good_steps >= self.GROWTH_INTERVAL
            self.value = self.value * torch.where(overflowed, 0.5, torch.where(grow, 2.0, 1.0))
            self.good_steps = torch.where(grow, 0, self.good_steps)
