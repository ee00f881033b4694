"""Find a user's changes to a codec that a training call of `Harp` would skip."""

import re

from torch import nn

from harp_dac.families.base import BaseCodec

# A DAC from DAC's `package.pth` runs that file's own copy of the library.
_STOCK_MODULE = re.compile(r"(<torch_package_\d+>\.)?(dac|transformers)\.")
_WRAPPED = ("_orig_mod", "_checkpoint_wrapped_module")  # by `torch.compile`, `checkpoint_wrapper`


def refuse_skipped_code(codec: BaseCodec, uses_diveq: bool) -> None:
    """Raise `RuntimeError` if a part that `Harp` runs in its own way has other methods, or hooks.

    An adapter's `forward` is not refused here, since `check_adapter` compares it with the parts.
    """
    for name, part, methods in codec.bypassed(uses_diveq):
        if change := _find_change(part, methods):
            raise RuntimeError(
                f"Training would skip {change} ({name}). Move that code into the encoder or the "
                "decoder, which Harp calls as they are, or into an adapter (docs/codecs.md)."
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
