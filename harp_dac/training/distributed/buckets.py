"""Sum gradients over the processes while the backward pass that makes them is still running."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from harp_dac.support.errors import UserError
from harp_dac.training.distributed.world import World

BUCKET_BYTES = 25 * 2**20
"""The size at which a bucket is full, as in `DistributedDataParallel`."""


class Buckets:
    """One step's all-reduce of gradients, which sends them in buckets as they become ready.

    The buckets are sent in a fixed order. All processes therefore make the same calls, even if
    some parameter gets a gradient on only some of them. With one process, nothing is sent.

    Give `parameters` roughly in the order of their use in the forward pass.
    """

    def __init__(self, world: World, parameters: Iterable[nn.Parameter]):
        self.world = world
        self._buckets: list[list[nn.Parameter]] = []
        to_sum = [p for p in parameters if p.requires_grad] if world.size > 1 else []
        room = 0
        for parameter in reversed(to_sum):  # Gradients arrive in about this order.
            if room <= 0:
                self._buckets.append([])
                room = BUCKET_BYTES
            self._buckets[-1].append(parameter)
            room -= parameter.nbytes
        self._missing = [set(bucket) for bucket in self._buckets]
        self._sent: list[tuple[Tensor, Callable[[], object]]] = []

    @contextmanager
    def last_pass(self) -> Iterator[None]:
        """Return a context in which each bucket's all-reduce starts once its gradients are ready.

        Run only the step's last backward pass within it, since a sent gradient must be final.
        """
        hooks = [
            parameter.register_post_accumulate_grad_hook(partial(self._arrived, index))
            for index, bucket in enumerate(self._buckets)
            for parameter in bucket
        ]
        try:
            yield
        finally:
            for hook in hooks:
                hook.remove()

    def finish(self) -> None:
        """Send the remaining buckets, and set each gradient to its sum over the processes.

        Raises:
            UserError: If a parameter got another gradient after its bucket had been sent.
        """
        while len(self._sent) < len(self._buckets):
            self._send_next()
        for bucket, (flat, wait) in zip(self._buckets, self._sent, strict=True):
            wait()
            for parameter, part in zip(
                bucket, flat.split([p.numel() for p in bucket]), strict=True
            ):
                if parameter.grad is not None:
                    raise UserError(
                        "a parameter of the generator got two gradients in one backward pass, "
                        "so they cannot be summed over the processes. If your architecture "
                        "checkpoints its activations, pass use_reentrant=False."
                    )
                parameter.grad = part.view_as(parameter)

    def _arrived(self, index: int, parameter: nn.Parameter) -> None:
        self._missing[index].discard(parameter)
        while len(self._sent) < len(self._buckets) and not self._missing[len(self._sent)]:
            self._send_next()

    def _send_next(self) -> None:
        bucket = self._buckets[len(self._sent)]
        flat = torch.cat(
            [(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in bucket]
        )
        for parameter in bucket:
            parameter.grad = None
        self._sent.append((flat, self.world.start_sum(flat)))
