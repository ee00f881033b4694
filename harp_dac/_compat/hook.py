"""The import hook that serves `table.toml`.

A released module that no longer exists is made on import, and holds nothing but its old names.
A module or class that still exists gets its old names back as soon as it has been imported.
"""

import copy
import functools
import inspect
import sys
import tomllib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

_PACKAGE = "harp_dac"


class _Home(NamedTuple):
    """Where a definition is now."""

    module: str
    name: str

    @classmethod
    def parse(cls, text: str) -> "_Home":
        module, name = text.split(":")
        return cls(f"{_PACKAGE}.{module}", name)

    def find(self) -> object:
        return functools.reduce(getattr, self.name.split("."), import_module(self.module))


class _ModuleWithOldNames(ModuleType):
    """A module whose old names are read from their present homes, and also written there.

    A program that patches a function by its old path therefore still changes what is called.
    """

    def __getattr__(self, name: str) -> object:
        homes = _NAMES[self.__name__]
        if name in homes:
            return homes[name].find()
        if name == "__all__":
            return [name for name in dir(self) if not name.startswith("_")]
        if f"{self.__name__}.{name}" in _NAMES:
            return import_module(f"{self.__name__}.{name}")
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")

    def __setattr__(self, name: str, value: object) -> None:
        home = _NAMES[self.__name__].get(name)
        if home:
            setattr(import_module(home.module), home.name, value)
        if not home or name in vars(self):
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        home = _NAMES[self.__name__].get(name)
        if home and name not in vars(self):
            delattr(import_module(home.module), home.name)
        else:
            super().__delattr__(name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_NAMES[self.__name__]})


class _OldMember:
    """A class's member under its old name. `present` is its new name, or a method's `_Home`."""

    def __init__(self, present: str):
        self._present = present

    def __get__(self, instance: object, owner: type) -> object:
        if ":" in self._present:
            return _Home.parse(self._present).find().__get__(instance, owner)  # type: ignore[attr-defined]
        if instance is None:
            return getattr(owner, self._present, self)
        return getattr(instance, self._present)


class _Hook(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _NAMES and name not in _REPAIRS:
            return None
        spec = PathFinder.find_spec(name, path)
        # A folder in which an update has left only `__pycache__` gives a spec without a loader.
        if spec is None or spec.loader is None:
            is_package = any(other.startswith(f"{name}.") for other in _NAMES)
            return ModuleSpec(name, self, is_package=is_package)
        execute = spec.loader.exec_module

        def execute_and_restore(module: ModuleType) -> None:
            execute(module)
            self.exec_module(module)

        # The loader keeps its class, through which tools read the module's source.
        spec.loader = copy.copy(spec.loader)
        spec.loader.exec_module = execute_and_restore  # type: ignore[method-assign]
        return spec

    def exec_module(self, module: ModuleType) -> None:
        for repair in _REPAIRS.get(module.__name__, []):
            repair(module)
        if module.__name__ in _NAMES:
            module.__class__ = _ModuleWithOldNames


def install() -> None:
    """Serve the old names from now on. The hook answers only for modules of this package."""
    hook = _Hook()
    sys.meta_path.insert(0, hook)
    hook.exec_module(sys.modules[_PACKAGE])


def _pairs(text: str) -> dict[str, str]:
    """Read "a b=c" as {"a": "a", "b": "c"}."""
    return {word.partition("=")[0]: word.rpartition("=")[2] for word in text.split()}


def _add_members(name: str, members: Mapping[str, str], module: ModuleType) -> None:
    for old, present in members.items():
        setattr(getattr(module, name), old, _OldMember(present))


def _accept_old_arguments(name: str, arguments: Mapping[str, str], module: ModuleType) -> None:
    """Let a function or method take its `arguments` by their old names too, which it then shows."""
    *owners, name = name.split(".")
    owner = functools.reduce(getattr, owners, module)
    function = getattr(owner, name)

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        return function(*args, **{arguments.get(key, key): value for key, value in kwargs.items()})

    old_names = {present: old for old, present in arguments.items()}
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(name=old_names.get(key, key))
        for key, parameter in signature.parameters.items()
    ]
    call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    setattr(owner, name, call)


def _patch(name: str, function: str, module: ModuleType) -> None:
    getattr(import_module(f"{_PACKAGE}._compat.patches"), function)(getattr(module, name))


_Repair = Callable[[ModuleType], None]


def _read_table() -> tuple[dict[str, dict[str, _Home]], dict[str, list[_Repair]]]:
    """Return each released module's old names, and what to do once a present module is imported."""
    table = tomllib.loads(Path(__file__).with_name("table.toml").read_text(encoding="utf-8"))
    names: dict[str, dict[str, _Home]] = {}
    for row, text in table["names"].items():
        old, _, present = (f"{_PACKAGE}.{part}" for part in row.partition(" -> "))
        homes = {name: _Home(present, new) for name, new in _pairs(text).items()}
        names[old] = names.get(old, {}) | homes
        while old := old.rpartition(".")[0]:
            names.setdefault(old, {})

    repairs: dict[str, list[_Repair]] = defaultdict(list)
    for section, repair in (("members", _add_members), ("arguments", _accept_old_arguments)):
        for row, text in table[section].items():
            home = _Home.parse(row)
            repairs[home.module].append(functools.partial(repair, home.name, _pairs(text)))
    for row, function in table["patches"].items():
        home = _Home.parse(row)
        repairs[home.module].append(functools.partial(_patch, home.name, function))
    return names, repairs


_NAMES, _REPAIRS = _read_table()
