"""From files and flags to one checked set of values."""

import copy
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import yaml

from harp_dac.config import schema, sections
from harp_dac.config.files import Setting, find_config, read_settings
from harp_dac.config.flags import COMMAND_LINE, IMPORTS, SWITCHES, flag_setting, split_flags
from harp_dac.config.signatures import as_declared
from harp_dac.config.values import convert, escape
from harp_dac.plugins.imports import import_code, located
from harp_dac.plugins.registry import LOSSES, Part
from harp_dac.support.errors import UserError, suggestion

Section = TypeVar("Section")


@dataclass
class Config:
    """A flat dict as argbind holds it, with typed views."""

    values: dict[str, Any]
    flagged: set[str] = field(default_factory=set)  # keys set on the command line
    save_to: str | None = None
    debug: bool = False

    @cached_property
    def run(self) -> sections.Run:
        return self.section(sections.Run)

    def arguments(self, owner: Callable | str, scope: str = "") -> dict[str, Any]:
        """The keyword arguments that `owner`, or our section of that name, gets within `scope`."""
        from harp_dac.support.compat import scoped_arguments  # late, so that --help is quick

        owner = getattr(sections, owner) if isinstance(owner, str) else owner
        assert not isinstance(owner, str)
        keys = schema.keys_of(owner)
        defaults = {key.argument: key.default for key in keys}
        values = self.values | {"args.debug": self.debug and bool(keys)}
        found = copy.deepcopy(scoped_arguments(values, schema.prefix_of(owner), defaults, scope))
        return {key.argument: as_declared(found[key.argument], key.type) for key in keys}

    def build(self, part: Part, scope: str = "", **context: Any) -> Any:
        return part.build(self.arguments(part.builder, scope), context | {"config": self})

    @contextmanager
    def bound(self, scope: str = "") -> Iterator[None]:
        """Within, a function bound with `argbind.bind` gets its keys."""
        from harp_dac.support.compat import argbind_scope

        keys = schema.all_keys()
        values = {n: as_declared(v, keys[n].type) for n, v in self.values.items() if n in keys}
        with argbind_scope(values, scope):
            yield

    def section(self, owner: type[Section], scope: str = "") -> Section:
        return owner(**self.arguments(owner, scope))

    def updated(self, values: Mapping[str, Any]) -> "Config":
        return Config(self.values | dict(values), self.flagged, self.save_to, self.debug)

    def to_yaml(self) -> str:
        """A file that `--args.load` reads back to the same values."""
        return yaml.safe_dump(escape(self.values), default_flow_style=None, allow_unicode=True)


def default_values() -> dict[str, Any]:
    return {
        key.name: copy.deepcopy(key.default)
        for owner in schema.OWN_SECTIONS
        for key in schema.keys_of(owner)
    }


class Request:
    """A command line and its files, read as far as the user's code, which is imported."""

    def __init__(self, argv: Sequence[str]):
        flags = split_flags(argv)
        self.flags = [(name, words) for name, words in flags if name not in SWITCHES]
        self.switches: dict[str, str] = {}
        for name, words in flags:
            if name in SWITCHES:
                if len(words) != 1 or name in self.switches:
                    raise UserError(f"--{name} takes one value, once")
                self.switches[name] = os.path.expanduser(words[0])
        self.variables = dict(os.environ)
        self.loaded: list[Setting] = []
        if "args.load" in self.switches:
            path = find_config(self.switches["args.load"])
            self.loaded = list(read_settings(path, self.variables))

        # Unlike other keys, the imports of all files and flags add up.
        self.imports: list[str] = []
        asked = [flag_setting(*flag) for flag in self.flags if flag[0] == IMPORTS.argument]
        for setting in [s for s in self.loaded if s.name == IMPORTS.argument] + asked:
            folder = Path() if setting.origin == COMMAND_LINE else Path(setting.origin).parent
            entries = [located(e, folder) for e in _converted(setting, IMPORTS, self.variables)]
            import_code(entries, f"{setting.origin}: imports")
            self.imports = list(dict.fromkeys(self.imports + entries))


def load_config(argv: Sequence[str]) -> Config:
    """Resolve `argv` as argbind would, but refuse whatever it would pass over."""
    request = Request(argv)
    switches, loaded, variables = request.switches, request.loaded, request.variables
    given = [flag_setting(*flag) for flag in request.flags]
    given.sort(key=lambda setting: setting.name != "lambdas")
    flagged = {setting.name for setting in given}

    keys = schema.all_keys()
    winners: dict[str, Setting] = {}
    for setting in loaded + given:
        if setting.name not in keys:
            raise _unknown(setting)
        if setting.name == "lambdas":
            winners = {n: s for n, s in winners.items() if not n.startswith("lambdas.")}
        # As in argbind, a plain flag also overrides the file's scoped forms of its key.
        if setting.origin == COMMAND_LINE or keys[setting.name].name not in flagged:
            winners[setting.name] = setting
    if "amp" in flagged and "precision" not in flagged:
        winners.pop("precision", None)
    if "data" in winners and winners["data"].raw is not None:
        if flagged.intersection(["train/build_dataset.folders"]) and "data" not in flagged:
            del winners["data"]
        else:  # folders that go unused may name variables that are not set here
            winners = {n: s for n, s in winners.items() if not n.endswith("build_dataset.folders")}

    values = default_values()
    for name in sorted(winners, key=lambda name: name != "lambdas"):
        value = _converted(winners[name], keys[name], variables)
        if name.startswith("lambdas."):
            values["lambdas"][name.removeprefix("lambdas.")] = value
        else:
            values[name] = value
    values["imports"] = request.imports
    return Config(
        values, flagged, switches.get("args.save"), switches.get("args.debug", "0") != "0"
    )


def _converted(setting: Setting, key: schema.Key, variables: Mapping[str, str]) -> Any:
    try:
        value = convert(setting.raw, key.type, key.limits, variables)
    except ValueError as cause:
        raise UserError(f"{setting.origin}: {setting.name}: {cause}") from None
    for name in value if setting.name == "lambdas" else ():
        LOSSES.find(name, f"{setting.origin}: lambdas")
    return value


def _unknown(setting: Setting) -> UserError:
    hint = suggestion(setting.name, [*schema.all_keys(), *SWITCHES, "$include", "$vars"])
    if setting.origin == COMMAND_LINE:
        return UserError(f"unknown flag --{setting.name}.{hint}")
    if isinstance(setting.raw, dict) and setting.raw:
        flat = f"{setting.name}.{next(iter(setting.raw))}"
        hint = f" Keys are flat: write {flat}." if flat in schema.all_keys() else hint
    return UserError(f"{setting.origin}: unknown key {setting.name}.{hint}")
