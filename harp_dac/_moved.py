"""Modules that have moved stay importable at their old paths, as the very same objects."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    f"harp_dac.{old}": f"harp_dac.{new}"
    for old, new in {
        "arguments": "support.arguments",
        "baselines": "variants",
        "baselines.bscodec": "variants.bscodec",
        "compat": "support.compat",
        "devices": "support.devices",
        "errors": "support.errors",
        "evaluation.codec": "coding.codec",
        "evaluation.streams": "data.streams",
        "method.fastpath": "kernels.fastpath",
        "method.loss": "variants.harp",
        "method.passes": "variants.passes",
        "method.precision": "kernels.precision",
        "method.shelf": "variants.shelf",
        "method.snake": "kernels.snake",
        "method.taps": "kernels.taps",
        "outputs": "support.outputs",
        "plots": "support.plots",
        "text": "support.text",
        "weights": "coding.weights",
    }.items()
}
# Names that have left a module which is still there.
_MOVED_NAMES = {"harp_dac.method.bands.ReleasedBands": "harp_dac.variants.released"}


def moved_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for `module`."""

    def find(name: str) -> Any:
        if f"{module}.{name}" not in _MOVED_NAMES:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(_MOVED_NAMES[f"{module}.{name}"]), name)

    return find


class OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
