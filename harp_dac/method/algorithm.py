"""The paper's Algorithm 1, as the trainer runs it."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from harp_dac.method.draws import on_device
from harp_dac.method.routing import Decoder, EarlyBackward, Scale, decode_for_two_losses

Score = Callable[[Tensor, Tensor, Tensor], Tensor]  # (increments, their examples, their groups)


def algorithm_1(
    G: Decoder, z: Tensor, n: NDArray[np.int64], band_loss: Score, backward_scale: Scale | None
) -> tuple[Tensor, Tensor]:
    """Return x_curr and L_band. The numbers in the margin are the paper's lines.

    `GroupQuantizer` has done lines 2 and 5-8 on line 1's E(x): `n` [B] is each example's number
    of active groups, and `z` [K, B, D, T] holds each group's latent, zero where it is inactive.
    Lines 15 and 16, DAC's own losses on x_curr, are the caller's.

    Lines 9 and 10 decode the same value, so one pass serves both.
    """
    sg = Tensor.detach
    x_prev, L_band = z.new_zeros(len(n), 1, 1), z.new_zeros(())  # 3

    # Below an example's last group, x_curr is needed only as the next x_prev.
    for k in range(n.max() - 1):  # 4
        rows = on_device(np.flatnonzero(k < n - 1), z)
        z_prev, z_k = z[:k, rows].sum(0), EarlyBackward(z[k, rows], backward_scale)  # 8
        x_curr = G(sg(z_prev) + z_k.latent)  # 9
        x_k = x_curr - x_prev[rows]  # 10
        L_band = L_band + z_k.finish(band_loss(x_k, rows, torch.full_like(rows, k)))  # 11, 12
        x_prev = x_prev.expand(-1, -1, x_curr.shape[-1]).index_copy(0, rows, sg(x_curr))  # 13

    # The last group's x_curr also meets the main losses, whose gradients reach every group.
    rows, last = on_device(np.arange(len(n)), z), on_device(n - 1, z)  # 4
    is_last = (torch.arange(len(z), device=z.device)[:, None] == last)[..., None, None]
    z_prev, z_last = (z * ~is_last).sum(0), (z * is_last).sum(0)  # 8
    x_curr, x_curr_sg_z_prev = decode_for_two_losses(G, z_prev, z_last)  # 9
    x_k = x_curr_sg_z_prev - x_prev  # 10
    return x_curr, L_band + band_loss(x_k, rows, last)  # 11, 12
