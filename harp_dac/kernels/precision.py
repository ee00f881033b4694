"""Choose the precision that torch computes in, and restore the caller's settings afterwards."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_HALF_TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}
_Result = TypeVar("_Result")
# torch's convolutions, each with the position of its argument `dilation`.
_CONVOLUTIONS: dict[object, int] = {
    torch.conv1d: 5,
    torch.conv2d: 5,
    torch.conv_transpose1d: 7,
    torch.conv_transpose2d: 7,
}


class _Switch(Protocol):
    """One of torch's process-wide settings for float32 operations, such as `cudnn.conv`."""

    fp32_precision: str  # "ieee", "tf32" or "bf16"; "none" follows the setting above it


def in_precision(number_format: str, network: Callable[[Tensor], _Result], x: Tensor) -> _Result:
    """Return `network(x)`, under autocast if `number_format` is bf16 or fp16 and not fp32."""
    if number_format == "fp32":
        return network(x)
    guard = _ShortInputsInFloat32() if x.is_cpu else nullcontext()
    with torch.autocast(x.device.type, _HALF_TYPES[number_format]), guard:
        return network(x)


def tf32(allowed: bool) -> AbstractContextManager[None]:
    """Return a context that allows or forbids rounding float32 inputs to fewer bits.

    The caller may have used either of torch's APIs, `allow_tf32` or `fp32_precision`.

    Args:
        allowed: if true, a GPU's convolutions may round to TF32's 10 bits. If false, no
            convolution or matrix product on any device rounds its inputs.
    """
    return _ROUNDING.set(allowed, "cuda", "cpu")


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Compute in true float32 on `device`, whatever the caller's autocast and TF32 settings."""
    with _ROUNDING.set(False, device.type), _without_autocast_on(device.type):
        yield


def at_least_float32(tensor: Tensor) -> Tensor:
    """Return `tensor` in float32 if it is in half precision, and otherwise as it is."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def without_autocast(like: Tensor) -> AbstractContextManager:
    """Return a context that turns autocast off on the device of `like`."""
    return _without_autocast_on(like.device.type)


def _without_autocast_on(device_type: str) -> AbstractContextManager:
    if not torch.amp.is_autocast_available(device_type):
        return nullcontext()
    return torch.autocast(device_type, enabled=False)


class _ShortInputsInFloat32(TorchFunctionMode):
    """Under a CPU's autocast, convolve in float32 if the input is shorter than the kernel.

    With AVX512-BF16, oneDNN returns a garbage weight gradient for such an input, and another at
    each call. That was seen for an input [8, 32, 80, 1] with kernel (3, 9), stride (1, 2) and
    padding (1, 4), which is a narrow band of a small spectrogram discriminator. Such inputs are
    small, so float32 costs little. As a torch function mode, this covers a user's layers too.
    """

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        if func not in _CONVOLUTIONS or not torch.is_autocast_enabled("cpu"):
            return func(*args, **kwargs)
        given = {**dict(zip(("input", "weight"), args, strict=False)), **kwargs}
        place = _CONVOLUTIONS[func]
        dilation = args[place] if place < len(args) else kwargs.get("dilation", 1)
        x, weight = cast(Tensor, given["input"]), cast(Tensor, given["weight"])
        spans = (np.array(weight.shape[2:]) - 1) * np.array(dilation) + 1
        if (spans <= x.shape[-len(spans) :]).all():
            return func(*args, **kwargs)

        def widened(value: object) -> object:
            return at_least_float32(value) if isinstance(value, Tensor) else value

        with _without_autocast_on("cpu"):
            result = func(*map(widened, args), **{n: widened(v) for n, v in kwargs.items()})
        return cast(Tensor, result).to(torch.get_autocast_dtype("cpu"))


@dataclass(eq=False)
class _Changes:
    """Changes to torch's settings, as the calls that undo them when made from last to first."""

    undo: list[Callable[[], None]] = field(default_factory=list)

    def allow_rounding(self) -> None:
        self._set_older_flag(True)
        convolutions = _switch(torch.backends.cudnn, "conv")
        if convolutions.fp32_precision != "tf32":
            self._remember(convolutions, torch.backends.cudnn)
            convolutions.fp32_precision = "tf32"

    def forbid_rounding(self, device_type: str) -> None:
        backends = torch.backends
        if device_type == "cuda":
            self._set_older_flag(False)
            # torch keeps the setting for all of CUDA under the name `cudnn`.
            above: object = backends.cudnn
            switches = [_switch(backends.cudnn, name) for name in ("conv", "rnn")]
            switches.append(_switch(backends.cuda, "matmul"))
        else:
            above = backends.mkldnn
            switches = [_switch(backends.mkldnn, name) for name in ("conv", "rnn", "matmul")]
        for switch in switches:
            if switch.fp32_precision not in ("none", "ieee"):
                self._remember(switch, above)
                switch.fp32_precision = "ieee"

    def _set_older_flag(self, allowed: bool) -> None:
        """Keep `cudnn.allow_tf32` in step: reading it raises if it contradicts the newer API."""
        cudnn = torch.backends.cudnn
        with suppress(RuntimeError):  # the caller uses the newer API, and it contradicts it already
            if cudnn.allow_tf32 != allowed:
                for name in ("conv", "rnn"):  # which the older flag overwrites
                    self._remember(_switch(cudnn, name), cudnn)
                self.undo.append(partial(setattr, cudnn, "allow_tf32", not allowed))
                cudnn.allow_tf32 = allowed

    def _remember(self, switch: _Switch, above: object) -> None:
        # torch reports an inherited value as if it were the switch's own. It must go on inheriting.
        is_inherited = switch.fp32_precision == cast(_Switch, above).fp32_precision
        before = "none" if is_inherited else switch.fp32_precision
        self.undo.append(partial(setattr, switch, "fp32_precision", before))


class _Rounding:
    """The guard of torch's settings for rounding, which belong to the process and not to a thread.

    The latest context's setting holds. Contexts of several threads can end in any order, and a
    later one may rely on an earlier one's changes. So those are undone only when both have ended.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: list[_Changes] = []

    @contextmanager
    def set(self, allowed: bool, *device_types: str) -> Iterator[None]:
        changes = _Changes()
        try:
            with self._lock:
                self._open.append(changes)
                if allowed:
                    changes.allow_rounding()
                else:
                    for device_type in device_types:
                        changes.forbid_rounding(device_type)
            yield
        finally:
            with self._lock:
                index = self._open.index(changes)
                del self._open[index]
                if index < len(self._open):
                    self._open[index].undo[:0] = changes.undo
                else:
                    for undo in reversed(changes.undo):
                        undo()


_ROUNDING = _Rounding()


def _switch(backend: object, operation: str) -> _Switch:
    return getattr(backend, operation)
