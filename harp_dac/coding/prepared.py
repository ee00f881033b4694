"""This module makes and caches inference copies of a model's encoder, quantizer and decoder."""

import threading
from collections.abc import Callable
from typing import TypeVar, cast

import torch
from torch import Tensor, nn

from harp_dac.kernels.inference.layers import Chain
from harp_dac.kernels.inference.prepare import UnknownLayer, frozen, streamable

_Prepared = TypeVar("_Prepared")


class Stages:
    """An inference copy of a residual vector quantizer's stages. It treats each frame alone."""

    def __init__(self, quantizer: nn.Module):
        self._stages = list(cast(nn.ModuleList, frozen(quantizer).quantizers))

    def codes_of(self, latents: Tensor, n_quantizers: int) -> Tensor:
        """Quantize `latents` [batch, channels, frames] into codes [batch, n_quantizers, frames]."""
        residual = latents
        codes = []
        for stage in self._stages[:n_quantizers]:
            output, _, _, code, _ = stage(residual)
            residual = residual - output
            codes.append(code)
        return torch.stack(codes, 1)

    def latents_of(self, codes: Tensor) -> Tensor:
        """Turn `codes` [batch, codebooks, frames] into latents [batch, channels, frames]."""
        outputs = (
            stage.out_proj(stage.decode_code(row))  # type: ignore[operator]
            for stage, row in zip(self._stages, codes.long().unbind(1), strict=False)
        )
        return sum(outputs, start=next(outputs))


class PreparedParts:
    """A thread-safe cache of the inference copies of one model's encoder, quantizer and decoder.

    Each copy is made on first use, and again if the original's layers, hooks or weights change.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._parts: dict[str, tuple[list[object], object]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A copy, or another process, prepares its own.
        return PreparedParts, ()

    def network(self, name: str, module: nn.Module) -> Chain | nn.Module:
        """Return the inference copy of the encoder or decoder `module`, cached under `name`.

        It is a `Chain`, which can stream, if `module` has only DAC's kinds of layer. Otherwise it
        is a torch module with weight norm already applied.
        """
        return self._get(name, module, _fastest_form)

    def stages(self, quantizer: nn.Module) -> Stages:
        """Return the stages of `quantizer`, prepared for inference."""
        return self._get("quantizer", quantizer, Stages)

    def _get(
        self, name: str, module: nn.Module, prepare: Callable[[nn.Module], _Prepared]
    ) -> _Prepared:
        stamp = _stamp(module)
        with self._lock:
            if name not in self._parts or self._parts[name][0] != stamp:
                self._parts[name] = stamp, prepare(module)
            return cast(_Prepared, self._parts[name][1])


def _fastest_form(network: nn.Module) -> Chain | nn.Module:
    try:
        return streamable(network)
    except UnknownLayer:
        return frozen(network)


def _stamp(module: nn.Module) -> list[object]:
    """Return a value that changes when `module` gets a new layer or hook, or a weight is written.

    A write that bypasses torch's version counter, such as one through `.data`, is not noticed.
    """
    stamp: list[object] = []
    for part in module.modules():
        stamp += [id(part), *part._forward_pre_hooks, *part._forward_hooks]
        for tensor in (*part._parameters.values(), *part._buffers.values()):
            if tensor is not None:
                stamp += [tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version]
    return stamp
