"""Modules and names that have moved stay importable at their old paths, as the same objects."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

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
        "kernels.compiling": "_released.kernels",
        "method.fastpath": "kernels.fastpath",
        "method.loss": "harp_loss",
        "method.passes": "variants.passes",
        "method.precision": "kernels.precision",
        "method.seeding": "method.initialisation",
        "method.shelf": "variants.shelf",
        "method.snake": "kernels.snake",
        "method.taps": "kernels.taps",
        "outputs": "support.outputs",
        "plots": "support.plots",
        "text": "support.text",
        "variants.harp": "harp_loss",
        "weights": "coding.weights",
    }.items()
}


def moved_names(module: str) -> Callable[[str], object]:
    """Return a module-level `__getattr__` that serves old names from `harp_dac._released`.

    When a released name leaves `harp_dac.<package>.<module>`, define it in
    `harp_dac/_released/<package>.py` (`commands.py` for a module directly in `harp_dac`), and
    write this in the module that it left:

    ```python
    if not TYPE_CHECKING:  # Otherwise mypy would accept any name from this module.
        __getattr__ = moved_names(__name__)
    ```

    Args:
        module: The full name of the module that the names have left.
    """
    _, package, *rest = module.split(".")
    home = f"harp_dac._released.{package if rest else 'commands'}"

    def find(name: str) -> object:
        # Python and its tools probe modules for names such as `__path__`, and that must not
        # import anything.
        if not name.startswith("_"):
            old_names = vars(import_module(home))
            if name in old_names:
                return old_names[name]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class OldPaths(MetaPathFinder, Loader):
    """An import hook that answers each old path in `MOVED` with the module at its new path."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Return a spec that this hook loads if `name` is in `MOVED`, and otherwise None."""
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        """Import the module at its new path, and put it in `sys.modules` in place of `module`."""
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
