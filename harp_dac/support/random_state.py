"""Save and restore every global source of random numbers."""

import pickle
import random

import numpy as np
import torch
from torch import Tensor


class RandomState:
    """The present state of the global generators of Python, NumPy, torch, and `like`'s device."""

    def __init__(self, like: Tensor):
        self._like = like
        self._python = random.getstate()
        self._numpy = np.random.get_state()
        self._torch = [torch.get_rng_state()]
        if not (like.is_cpu or like.is_meta):
            self._torch.append(torch.get_device_module(like.device).get_rng_state(like.device))

    def restore(self) -> None:
        random.setstate(self._python)
        np.random.set_state(self._numpy)
        torch.set_rng_state(self._torch[0])
        for state in self._torch[1:]:
            torch.get_device_module(self._like.device).set_rng_state(state, self._like.device)

    def has_advanced(self) -> bool:
        now = RandomState(self._like)
        return not (
            now._python == self._python
            and pickle.dumps(now._numpy) == pickle.dumps(self._numpy)
            and all(map(torch.equal, now._torch, self._torch))
        )
