"""Find the processes that train one `Harp` together."""

import weakref
from collections.abc import Iterable

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from harp_dac.method.draws import process_count


class Processes:
    """The process group of the `DistributedDataParallel` around a `Harp`, or one that was given.

    Without either, the process is alone. A copy or a pickle of this object has no group.
    """

    def __init__(self, group: dist.ProcessGroup | None = None):
        self._group = group
        self._is_new = group is not None
        self._wrapper: weakref.ref[DistributedDataParallel] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Processes, ()

    @property
    def size(self) -> int:
        return 1 if self._group is None else self._group.size()

    @property
    def rank(self) -> int:
        return 0 if self._group is None else self._group.rank()

    def find(self, harp: nn.Module, own_buffers: Iterable[Tensor]) -> bool:
        """Take the group from the wrapper that is calling `harp`, and return whether it is new.

        The group is remembered, since activation checkpointing repeats a call outside the wrapper.
        The wrapper is told not to broadcast `own_buffers`, which `harp` keeps equal.

        Raises:
            RuntimeError: If the group is unknown, or some of its processes may stop early.
        """
        wrapper = DistributedDataParallel._get_active_ddp_module()
        is_known = self._wrapper is not None and self._wrapper() is wrapper
        if wrapper is not None and (is_known or harp in wrapper.modules()):
            _refuse_join(wrapper)
            if not is_known:
                self._wrapper = weakref.ref(wrapper)
                self._group = wrapper.process_group
                self._is_new = True
                _stop_broadcasting(wrapper, set(own_buffers))
        elif self._group is None and process_count() > 1 and torch.is_grad_enabled():
            raise RuntimeError(
                "This call is outside DistributedDataParallel, so it is unknown which processes "
                "train this codec together. Call the wrapped model. If you sum the gradients "
                "yourself, or train alone, give Harp the process_group that does so."
            )
        is_new, self._is_new = self._is_new, False
        return is_new

    def all_reduce(self, tensor: Tensor) -> None:
        if self.size > 1:
            dist.all_reduce(tensor, group=self._group)

    def broadcast(self, tensors: Iterable[Tensor]) -> None:
        """Overwrite `tensors` with those of the group's first process."""
        if self.size > 1:
            for tensor in tensors:
                dist.broadcast(tensor, group=self._group, group_src=0)


def refuse_replicas_and_shards(harp: nn.Module) -> None:
    """Raise `RuntimeError` under `DataParallel`, and if FSDP 1 or 2 manages any part of `harp`."""
    if getattr(harp, "_is_replica", False):
        raise RuntimeError(
            "Harp cannot train under DataParallel, which discards its replicas' codebook "
            "updates. Use DistributedDataParallel, or one GPU."
        )
    if any(vars(module).get("_is_fsdp_managed_module") for module in harp.modules()):
        raise RuntimeError(
            "The codebooks' updates and the tiers' decoder passes need whole weights, so Harp "
            "cannot train under FSDP. Use DistributedDataParallel."
        )


def _refuse_join(wrapper: DistributedDataParallel) -> None:
    join = wrapper._join_config
    if join.enable and not join.throw_on_early_termination and wrapper.process_group.size() > 1:
        raise RuntimeError(
            "Every process must take part in each codebook update, so give all the same number of "
            "batches. Harp cannot train under join(), except with throw_on_early_termination=True."
        )


def _stop_broadcasting(wrapper: DistributedDataParallel, buffers: set[Tensor]) -> None:
    # The wrapper reads `_ddp_params_and_buffers_to_ignore` only from the outermost module.
    named = wrapper.module.named_buffers()
    wrapper.parameters_to_ignore.update(name for name, buffer in named if buffer in buffers)
    wrapper._assign_modules_buffers()
