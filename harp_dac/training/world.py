"""The processes of a run, and what they say to each other."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from harp_dac.support.devices import lacks_memory
from harp_dac.support.errors import UserError

Result = TypeVar("Result")


@dataclass(frozen=True)
class World:
    """Tensors travel on the device's back end. Flags and objects travel on gloo, so that
    agreeing on them never waits for a GPU."""

    device: torch.device
    rank: int = 0
    size: int = 1
    host_group: Any = None
    local_size: int = 1  # processes on this machine

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def sum_in_place(self, tensors: Sequence[Tensor]) -> None:
        """Sum float32 tensors over the processes, in one all-reduce."""
        if self.size == 1:
            return
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        self.start_sum(flat)()
        parts = zip(tensors, flat.split([t.numel() for t in tensors]), strict=True)
        torch._foreach_copy_(list(tensors), [part.view_as(tensor) for tensor, part in parts])

    def start_sum(self, tensor: Tensor) -> Callable[[], Any]:
        """Begin to sum in place. Call the result before use; it holds up only the GPU's queue."""
        with _contact():
            work = dist.all_reduce(tensor, async_op=True)
        return _contact()(work.wait)

    def copy_from_main(self, tensors: Sequence[Tensor]) -> None:
        if self.size > 1:
            with _contact():
                for tensor in tensors:
                    dist.broadcast(tensor.detach(), 0)

    def any(self, flag: bool) -> bool:
        if self.size == 1:
            return flag
        votes = torch.tensor([int(flag)])
        with _contact():
            dist.all_reduce(votes, group=self.host_group)
        return bool(votes)

    def gather(self, value: Result) -> list[Result]:
        """Every process's `value`, on every process."""
        values = [value] * self.size
        if self.size > 1:
            with _contact():
                dist.all_gather_object(values, value, group=self.host_group)
        return values

    def from_main(self, work: Callable[[], Result]) -> Result:
        """Do `work` on rank 0 alone; every process gets its result, or its error."""
        if self.size == 1:
            return work()
        outcome: list[Any] = [None, None]
        if self.is_main:
            try:
                outcome[0] = work()
            except (UserError, OSError) as error:
                outcome[1] = error
        with _contact():
            dist.broadcast_object_list(outcome, 0, group=self.host_group)
        if outcome[1] is not None:
            self.fail(outcome[1])
        return outcome[0]

    def fail(self, error: Exception) -> None:
        """Raise an error that all processes know of, so that it is printed once."""
        if self.is_main:
            raise error
        with _contact(quiet=True):
            dist.barrier(self.host_group)  # returns, by failing, when rank 0 has gone
        raise SystemExit(1)


def cause_of(error: Exception) -> str:
    """On one line. NCCL gives the cause last, and a C++ stack trace may follow it."""
    return " ".join(str(error).partition("Exception raised from")[0].split())


@contextmanager
def _contact(quiet: bool = False) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if lacks_memory(error):
            raise
        if not quiet:
            raise UserError(
                f"rank {dist.get_rank()} lost contact with the other processes; the last "
                f"checkpoint is intact. ({cause_of(error)})"
            ) from None
