"""Bands that the weight decay of a user's optimiser cannot move."""

from typing import Any

import torch
from torch import Tensor, nn

from harp_dac.method.bands import GaussianBands, bell

_STEPS = {"centres": "centres_step", "widths": "widths_step"}


class UndecayedBands(GaussianBands):
    """`GaussianBands` whose `centres` and `widths` are buffers, trained through two parameters.

    The parameters get the buffers' gradients, and hold only the optimiser's latest step. Reading a
    buffer adds that step to it, and zeroes the parameter. The optimiser thus always meets zeros,
    which no form of weight decay changes.
    """

    def __init__(self, n_groups: int, n_mels: int, learn: bool):
        super().__init__(n_groups, n_mels, learn=learn)
        for name, step in _STEPS.items():
            start = self.get_parameter(name).detach()
            delattr(self, name)
            self.register_buffer(name, start)
            self.register_parameter(step, nn.Parameter(torch.zeros_like(start), learn))

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        if name in _STEPS and name in self._buffers:
            step = self.get_parameter(_STEPS[name]).data
            self._buffers[name].data.add_(step)  # type: ignore[union-attr]
            step.zero_()
        return value

    def _unnormalised(self, bins: Tensor) -> Tensor:
        centres = self.centres + self.centres_step
        widths = self.widths + self.widths_step
        return bell(bins, centres, widths, self.floor)

    def _save_to_state_dict(self, *args: Any) -> None:  # type: ignore[override]
        self.project()  # This reads both buffers.
        super()._save_to_state_dict(*args)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:  # type: ignore[override]
        for name, step in _STEPS.items():
            if prefix + name in state:  # Earlier releases stored no steps.
                state.setdefault(prefix + step, torch.zeros_like(state[prefix + name]))
        super()._load_from_state_dict(state, prefix, *args)
