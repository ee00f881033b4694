"""These helpers choose the precision that torch computes in, and restore the caller's settings."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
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


@contextmanager
def tf32(allowed: bool) -> Iterator[None]:
    """Within this context, allow or forbid rounding float32 inputs to fewer bits.

    The caller may have used either of torch's APIs, `allow_tf32` or `fp32_precision`.

    Args:
        allowed: if true, a GPU's convolutions may round to TF32's 10 bits. If false, no
            convolution or matrix product on any device rounds its inputs.
    """
    cudnn = torch.backends.cudnn
    convolutions = _switch(cudnn, "conv")
    with ExitStack() as undo:
        _set_older_flag(allowed, undo)
        if not allowed:
            _forbid_rounding("cuda", undo)
            _forbid_rounding("cpu", undo)
        elif convolutions.fp32_precision != "tf32":
            _set(convolutions, cudnn, "tf32", undo)
        yield


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Compute in true float32 on `device`, whatever the caller's autocast and TF32 settings.

    Autocast belongs to a thread, but the other settings belong to the process. So the first
    thread to enter changes those that allow rounding, and the last to leave puts them back.
    """
    with _NO_ROUNDING.held(device.type), _without_autocast_on(device.type):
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


class _SharedOverride:
    """Keeps the process from rounding float32 to TF32 or bf16, while any thread is in `held`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._undo = ExitStack()

    @contextmanager
    def held(self, device_type: str) -> Iterator[None]:
        try:
            with self._lock:
                self._holders += 1
                if device_type == "cuda":
                    _set_older_flag(False, self._undo)
                _forbid_rounding(device_type, self._undo)
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()


_NO_ROUNDING = _SharedOverride()


def _set_older_flag(allowed: bool, undo: ExitStack) -> None:
    """Keep `cudnn.allow_tf32` in step, since reading it raises if it contradicts the newer API."""
    cudnn = torch.backends.cudnn
    with suppress(RuntimeError):  # the caller uses the newer API, and it contradicts it already
        if cudnn.allow_tf32 != allowed:
            for name in ("conv", "rnn"):  # which the older flag overwrites
                _remember(_switch(cudnn, name), cudnn, undo)
            undo.callback(setattr, cudnn, "allow_tf32", not allowed)
            cudnn.allow_tf32 = allowed


def _forbid_rounding(device_type: str, undo: ExitStack) -> None:
    backends = torch.backends
    if device_type == "cuda":
        # torch keeps the setting for all of CUDA under the name `cudnn`.
        above: object = backends.cudnn
        switches = [_switch(backends.cudnn, "conv"), _switch(backends.cuda, "matmul")]
    else:
        above = backends.mkldnn
        switches = [_switch(backends.mkldnn, "conv"), _switch(backends.mkldnn, "matmul")]
    for switch in switches:
        if switch.fp32_precision not in ("none", "ieee"):
            _set(switch, above, "ieee", undo)


def _switch(backend: object, operation: str) -> _Switch:
    return getattr(backend, operation)


def _set(switch: _Switch, above: object, precision: str, undo: ExitStack) -> None:
    _remember(switch, above, undo)
    switch.fp32_precision = precision


def _remember(switch: _Switch, above: object, undo: ExitStack) -> None:
    # torch reports an inherited value as if it were the switch's own. It must go on inheriting.
    is_inherited = switch.fp32_precision == cast(_Switch, above).fp32_precision
    before = "none" if is_inherited else switch.fp32_precision
    undo.callback(setattr, switch, "fp32_precision", before)
