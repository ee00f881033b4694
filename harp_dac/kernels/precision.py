"""Running networks in half precision, and keeping spectra, losses and code search out of it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

_HALF_TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}


def in_precision(number_format: str, network: Callable, x: Tensor) -> Any:
    if number_format == "fp32":
        return network(x)
    with torch.autocast(x.device.type, _HALF_TYPES[number_format]):
        return network(x)


@contextmanager
def tf32(allowed: bool) -> Iterator[None]:
    """torch lets cuDNN round a convolution's inputs to 10 bits, which can change a code."""
    before, torch.backends.cudnn.allow_tf32 = torch.backends.cudnn.allow_tf32, allowed
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32 = before


def at_least_float32(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def without_autocast(like: Tensor) -> AbstractContextManager:
    if not torch.amp.is_autocast_available(like.device.type):
        return nullcontext()
    return torch.autocast(like.device.type, enabled=False)
