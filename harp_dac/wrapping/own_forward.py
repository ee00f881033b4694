"""Find a user's changes to a codec that a training call of `Harp` would skip."""

import re
from typing import cast

from torch import nn

from harp_dac.wrapping.models import Kind

# A DAC from DAC's `package.pth` runs that file's own copy of the library.
_STOCK_MODULE = re.compile(r"(<torch_package_\d+>\.)?(dac|transformers)\.")
_WRAPPED = ("_orig_mod", "_checkpoint_wrapped_module")  # by `torch.compile`, `checkpoint_wrapper`


def refuse_skipped_code(model: nn.Module, kind: Kind, uses_diveq: bool) -> None:
    """Raise `RuntimeError` if a part that `Harp` runs in its own way has other methods, or hooks.

    An adapter's `forward` is not refused here, since `check_adapter` compares it with the parts.
    """
    is_adapter = kind == "ResidualCodec"
    own = () if is_adapter else ("forward", "preprocess", "encode", "decode")
    parts: list[tuple[str, nn.Module, tuple[str, ...]]] = [("model", model, own)]
    if not is_adapter:
        quantizer = cast(nn.Module, model.quantizer)
        parts.append(("quantizer", quantizer, ("forward",)))
        if uses_diveq or kind == "DacModel":  # A stage's output, or its losses, are computed anew.
            stages = cast(nn.ModuleList, quantizer.quantizers)
            parts += [(f"stage {i}", stage, ("forward",)) for i, stage in enumerate(stages)]
    for name, part, methods in parts:
        if change := _find_change(part, methods):
            raise RuntimeError(
                f"Training would skip {change} ({name}). Move that code into the encoder or the "
                "decoder, which Harp calls as they are, or into an adapter (docs/own-loop.md)."
            )


def _find_change(module: nn.Module, methods: tuple[str, ...]) -> str | None:
    owner = type(module).__name__
    if module._forward_pre_hooks or module._forward_hooks:
        return f"a forward hook of {owner}"
    for name in _WRAPPED:
        if inner := module._modules.get(name):
            return _find_change(inner, methods)
    for name in methods:
        if hasattr(module, name):
            # `functools.wraps` copies a function's `__module__`, but not its globals.
            home = getattr(getattr(module, name), "__globals__", {}).get("__name__", "")
            if not _STOCK_MODULE.match(home):
                return f"your own {owner}.{name}"
    return None
