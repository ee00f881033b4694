"""Convolve with fewer multiplications, by the Toom-Cook (Winograd) method.

A tile is a short run of consecutive outputs. Computing it is a product of two polynomials, so it
can be done by evaluating both at a few points, multiplying there, and interpolating. The points
are the roots of unity, as in a real FFT, together with zero and infinity. These keep the rounding
error near that of the direct sum.

With many channels, the multiplication at each point is a matrix product, and those take nearly
all the time. Seven taps need 25 products for 12 outputs, where the direct sum needs 84.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# The roots of unity for each number of taps, and the fewest channels that repay the transforms.
_ROOTS = {7: 16, 4: 8}
_FEWEST_CHANNELS = 64
# A matrix product with fewer rows than this takes as long, since it waits for its weights.
_FEWEST_ROWS = 24


@dataclass(frozen=True)
class Transforms:
    """The three matrices of a Toom-Cook convolution, which computes a tile of outputs at a time.

    For the kernel `w` and a tile's inputs `x`, they give `outputs @ ((taps @ w) * (inputs @ x))`.
    """

    inputs: NDArray[np.float64]  # [products, inputs of a tile]
    taps: NDArray[np.float64]  # [products, taps]
    outputs: NDArray[np.float64]  # [outputs of a tile, products]


@functools.cache
def transforms(n_taps: int, n_roots: int) -> Transforms:
    """Return the Toom-Cook matrices for a kernel of size `n_taps`, using `n_roots` roots of unity.

    `n_roots` must be even. A tile has `n_roots + 2` inputs and `n_roots + 3 - n_taps` outputs.
    """
    n_points = n_roots + 2
    points = np.append(np.exp(2j * np.pi * np.arange(n_roots) / n_roots), 0)

    def evaluation(n_coefficients: int) -> NDArray[np.complex128]:
        # A polynomial's value at infinity is its highest coefficient.
        at_infinity = np.eye(n_coefficients)[-1]
        return np.vstack([np.vander(points, n_coefficients, increasing=True), at_infinity])

    of_inputs = np.linalg.inv(evaluation(n_points)).T
    of_taps = evaluation(n_taps)
    of_outputs = evaluation(n_points - n_taps + 1)

    products = []
    for point in (0, n_roots // 2, n_roots, n_roots + 1):  # 1, -1, zero and infinity
        products.append((of_inputs[point].real, of_taps[point].real, of_outputs[point].real))
    # The other roots come in conjugate pairs. A pair takes one complex product, which Gauss's
    # trick makes from three real ones.
    for point in range(1, n_roots // 2):
        x = of_inputs[point]
        w = of_taps[point]
        y = 2 * of_outputs[point]
        products.append((x.real + x.imag, w.real, y.real - y.imag))
        products.append((x.imag, w.real + w.imag, -y.real))
        products.append((x.real, w.imag - w.real, -y.imag))
    inputs, taps, outputs = (np.stack(rows) for rows in zip(*products, strict=True))
    return Transforms(inputs, taps, outputs.T)


def suits_tiles(weight: Tensor) -> bool:
    """Return whether a `TiledConvolution` is worth building for `weight` [outputs, taps, inputs].

    That takes a CPU, a kernel of size 4 or 7, and enough channels to repay the transforms.
    """
    outputs, taps, inputs = weight.shape
    return weight.is_cpu and taps in _ROOTS and min(inputs, outputs) >= _FEWEST_CHANNELS


class TiledConvolution:
    """A convolution of stride 1 without padding, computed by the Toom-Cook (Winograd) method.

    `weight` is [outputs, taps, inputs] and must pass `suits_tiles`. `bias` is [outputs].
    """

    def __init__(self, weight: Tensor, bias: Tensor, dilation: int):
        self._taps = weight.shape[1]
        self._bias = bias
        self._dilation = dilation
        found = transforms(self._taps, _ROOTS[self._taps])
        self._of_inputs = weight.new_tensor(found.inputs)
        self._of_outputs = weight.new_tensor(found.outputs)
        by_tap = weight.transpose(0, 1)
        self._matrices = torch.tensordot(weight.new_tensor(found.taps), by_tap, 1).mT
        # The interleaved phases of a dilated convolution are tiled side by side.
        self.period = len(self._of_outputs) * dilation

    def is_faster(self, batch: int, length: int) -> bool:
        """Estimate whether this beats the direct sum for `batch` signals of `length` outputs."""
        rows = batch * math.ceil(length / self.period) * self._dilation
        tiled = len(self._matrices) * max(rows, _FEWEST_ROWS)
        return tiled < self._taps * max(batch * length, _FEWEST_ROWS)

    def __call__(self, x: Tensor) -> Tensor:
        """Map [batch, steps, inputs] to [batch, steps - (taps - 1) * dilation, outputs]."""
        batch, steps, channels = x.shape
        length = steps - (self._taps - 1) * self._dilation
        if missing := -length % self.period:
            x = torch.nn.functional.pad(x, (0, 0, 0, missing))
        n_outputs, n_products = self._of_outputs.shape
        n_inputs = self._of_inputs.shape[1]

        phases = x.reshape(batch, -1, self._dilation * channels)
        tiles = phases.unfold(1, n_inputs, n_outputs).movedim(3, 0).reshape(n_inputs, -1)
        values = (self._of_inputs @ tiles).view(n_products, -1, channels)
        products = torch.bmm(values, self._matrices)
        products[0] += self._bias  # the value at 1 reaches every output with a weight of 1
        y = self._of_outputs @ products.view(n_products, -1)
        y = y.view(n_outputs, -1, self._dilation * len(self._bias)).transpose(0, 1)
        return y.reshape(batch, -1, len(self._bias))[:, :length]
