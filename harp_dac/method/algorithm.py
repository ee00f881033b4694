"""The paper's Algorithm 1, as the trainer runs it."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from harp_dac.method.draws import on_device
from harp_dac.method.routing import Decoder, EarlyBackward, Scale, decode_for_two_losses

Score = Callable[[Tensor, Tensor, Tensor], Tensor]
"""A function from increments [N, 1, samples], their batch indices [N] and groups [N] to a loss."""


def algorithm_1(
    G: Decoder, z: Tensor, n: NDArray[np.int64], band_loss: Score, backward_scale: Scale | None
) -> tuple[Tensor, Tensor]:
    """Decode each tier in turn, and score what each group adds to the tier below.

    The names are the paper's, and the numbers in the margin are its lines. The caller has run
    the encoder (line 1) and `GroupQuantizer` (lines 2 and 5-8), and goes on to DAC's own losses
    (lines 15 and 16). Lines 9 and 10 decode the same value, so one decoder pass serves both.

    Args:
        G: The decoder.
        z: Each group's latent [groups, B, D, frames], which is zero where the group is inactive.
        n: Each example's number of active groups [B].
        band_loss: The function that returns the scalar loss of one decoder pass's increments.
        backward_scale: The factor by which the caller will multiply the loss before `backward`.
            If it is given, each lower tier is backpropagated at once; see `EarlyBackward`.

    Returns:
        x_curr, the decode of each example's active groups [B, 1, samples], and L_band, the band
        loss summed over the groups.
    """
    sg = Tensor.detach
    x_prev = z.new_zeros(len(n), 1, 1)  # 3
    L_band = z.new_zeros(())  # 3

    # Below an example's last group, x_curr is needed only as the next x_prev.
    for k in range(n.max() - 1):  # 4
        rows = on_device(np.flatnonzero(k < n - 1), z)
        z_prev = z[:k, rows].sum(0)  # 8
        z_k = EarlyBackward(z[k, rows], backward_scale)  # 8
        x_curr = G(sg(z_prev) + z_k.latent)  # 9
        x_k = x_curr - x_prev[rows]  # 10
        L_band = L_band + z_k.finish(band_loss(x_k, rows, torch.full_like(rows, k)))  # 11, 12
        x_prev = x_prev.expand(-1, *x_curr.shape[1:]).index_copy(0, rows, sg(x_curr))  # 13

    # The last group's x_curr also meets the main losses, whose gradients reach every group.
    rows = on_device(np.arange(len(n)), z)
    last = on_device(n - 1, z)  # 4
    is_last = (torch.arange(len(z), device=z.device)[:, None] == last)[..., None, None]
    z_prev = (z * ~is_last).sum(0)  # 8
    z_last = (z * is_last).sum(0)  # 8
    x_curr, x_curr_sg_z_prev = decode_for_two_losses(G, z_prev, z_last)  # 9
    x_k = x_curr_sg_z_prev - x_prev  # 10
    return x_curr, L_band + band_loss(x_k, rows, last)  # 11, 12
