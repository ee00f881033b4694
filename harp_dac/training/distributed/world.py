"""A `World` is the processes of a run, and the operations by which they communicate."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NoReturn, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from harp_dac.support.devices import lacks_memory
from harp_dac.support.errors import UserError

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class World:
    """The processes of a run, as one of them sees them.

    Every process must call each method, in the same order. Tensors travel on NCCL, or on gloo
    without GPUs. Flags and objects always travel on gloo, so that agreeing on them never waits for
    a GPU. A method raises `UserError` if contact with the others is lost.

    Attributes:
        device: This process's device.
        rank: Its index among the processes.
        size: The number of processes, over all machines.
        host_group: The gloo group, or None for a single process.
        local_size: The number of processes on this machine.
        started: When the user's command began, on the clock `time.monotonic`.
    """

    device: torch.device
    rank: int = 0
    size: int = 1
    host_group: dist.ProcessGroup | None = None
    local_size: int = 1
    started: float = field(default_factory=time.monotonic)

    @property
    def is_main(self) -> bool:
        """Whether this is rank 0, which writes the logs and the checkpoints."""
        return self.rank == 0

    def sum_in_place(self, tensors: Sequence[Tensor]) -> None:
        """Replace the float32 `tensors` by their sums over the processes, in one all-reduce."""
        if self.size == 1:
            return
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        self.start_sum(flat)()
        parts = zip(tensors, flat.split([t.numel() for t in tensors]), strict=True)
        torch._foreach_copy_(list(tensors), [part.view_as(tensor) for tensor, part in parts])

    def start_sum(self, tensor: Tensor) -> Callable[[], object]:
        """Begin to sum `tensor` over the processes, in place.

        Returns:
            A function to call before the sum is used. On a GPU it makes the device's queue wait,
            and not the host.
        """
        with _contact():
            work = dist.all_reduce(tensor, async_op=True)
        return _contact()(work.wait)

    def copy_from_main(self, tensors: Sequence[Tensor]) -> None:
        """Overwrite `tensors` with their values on rank 0."""
        if self.size > 1:
            with _contact():
                for tensor in tensors:
                    dist.broadcast(tensor.detach(), 0)

    def any(self, flag: bool) -> bool:
        """Return whether `flag` is true on any process."""
        if self.size == 1:
            return flag
        votes = torch.tensor([int(flag)])
        with _contact():
            dist.all_reduce(votes, group=self.host_group)
        return bool(votes)

    def gather(self, value: _Result) -> list[_Result]:
        """Return every process's `value`, which must be picklable, in the order of their ranks."""
        values = [value] * self.size
        if self.size > 1:
            with _contact():
                dist.all_gather_object(values, value, group=self.host_group)
        return values

    def from_main(self, work: Callable[[], _Result]) -> _Result:
        """Call `work` on rank 0 alone, and return its result on every process.

        If it raises `UserError` or `OSError`, rank 0 raises that error, and the other processes
        exit silently with status 1.
        """
        if self.size == 1:
            return work()
        # The result and the error travel in a list, which the broadcast fills in place.
        outcome: list[object] = [None, None]
        if self.is_main:
            try:
                outcome[0] = work()
            except (UserError, OSError) as error:
                outcome[1] = error
        with _contact():
            dist.broadcast_object_list(outcome, 0, group=self.host_group)
        result, failure = outcome
        if isinstance(failure, Exception):
            self.fail(failure)
        return cast(_Result, result)

    def fail(self, error: Exception) -> NoReturn:
        """Raise `error` on rank 0. The others exit in silence, so that it is printed once."""
        if self.is_main:
            raise error
        with _contact(quiet=True):
            dist.barrier(self.host_group)  # This fails, and so returns, when rank 0 has gone.
        raise SystemExit(1)


def cause_of(error: Exception) -> str:
    """Return the message of `error` on one line, without the C++ stack trace that may follow it.

    The rest is kept whole, since NCCL gives the cause last.
    """
    return " ".join(str(error).partition("Exception raised from")[0].split())


@contextmanager
def _contact(quiet: bool = False) -> Iterator[None]:
    """Turn a failure of communication into a `UserError`, or ignore it if `quiet`."""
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
