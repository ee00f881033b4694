"""From files and flags to one checked set of values."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import yaml

from harp_dac.compat import scoped_arguments
from harp_dac.config import schema, sections
from harp_dac.config.files import Setting, find_config, read_settings
from harp_dac.config.flags import COMMAND_LINE, SWITCHES, flag_setting, split_flags
from harp_dac.config.values import convert, escape
from harp_dac.errors import UserError, suggestion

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

    def arguments(self, owner: type, scope: str = "") -> dict[str, Any]:
        """The keyword arguments that `owner` gets within `scope`."""
        defaults = {key.argument: key.default for key in schema.keys_of(owner)}
        prefix = None if owner is sections.Run else owner.__name__
        values = self.values | {"args.debug": self.debug}
        return copy.deepcopy(scoped_arguments(values, prefix, defaults, scope))

    def section(self, owner: type[Section], scope: str = "") -> Section:
        return owner(**self.arguments(owner, scope))

    def updated(self, values: Mapping[str, Any]) -> "Config":
        return Config(self.values | dict(values), self.flagged, self.save_to, self.debug)

    def to_yaml(self) -> str:
        """A file that `--args.load` reads back to the same values."""
        return yaml.safe_dump(escape(self.values), default_flow_style=None, allow_unicode=True)


def load_config(argv: Sequence[str]) -> Config:
    """Resolve `argv` as argbind would, but refuse whatever it would pass over."""
    flags = split_flags(argv)
    switches = {}
    for name, words in flags:
        if name in SWITCHES:
            if len(words) != 1 or name in switches:
                raise UserError(f"--{name} takes one value, once")
            switches[name] = os.path.expanduser(words[0])
    given = [flag_setting(name, words) for name, words in flags if name not in SWITCHES]
    given.sort(key=lambda setting: setting.name != "lambdas")
    flagged = {setting.name for setting in given}

    variables = dict(os.environ)
    loaded: list[Setting] = []
    if "args.load" in switches:
        loaded = list(read_settings(find_config(switches["args.load"]), variables))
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

    values = {
        key.name: copy.deepcopy(key.default)
        for owner in schema.OWN_SECTIONS
        for key in schema.keys_of(owner)
    }
    for name in sorted(winners, key=lambda name: name != "lambdas"):
        value = _converted(winners[name], variables)
        if name.startswith("lambdas."):
            values["lambdas"][name.removeprefix("lambdas.")] = value
        else:
            values[name] = value
    return Config(
        values, flagged, switches.get("args.save"), switches.get("args.debug", "0") != "0"
    )


def _converted(setting: Setting, variables: Mapping[str, str]) -> Any:
    key = schema.all_keys()[setting.name]
    try:
        value = convert(setting.raw, key.type, key.limits, variables)
    except ValueError as cause:
        raise UserError(f"{setting.origin}: {setting.name}: {cause}") from None
    for name in value if setting.name == "lambdas" else ():
        if name not in sections.LOSS_NAMES:
            hint = (
                suggestion(name, sections.LOSS_NAMES)
                or f" Known: {', '.join(sections.LOSS_NAMES)}."
            )
            raise UserError(f"{setting.origin}: lambdas: unknown loss {name}.{hint}")
    return value


def _unknown(setting: Setting) -> UserError:
    hint = suggestion(setting.name, [*schema.all_keys(), *SWITCHES, "$include", "$vars"])
    if setting.origin == COMMAND_LINE:
        return UserError(f"unknown flag --{setting.name}.{hint}")
    if isinstance(setting.raw, dict) and setting.raw:
        flat = f"{setting.name}.{next(iter(setting.raw))}"
        hint = f" Keys are flat: write {flat}." if flat in schema.all_keys() else hint
    return UserError(f"{setting.origin}: unknown key {setting.name}.{hint}")
