"""Resolve config files and flags into a `Config`, which holds every key's value.

Scopes are applied by argbind itself, through `argbind_scope` and `scoped_arguments`. Those two work
around argbind's side effects on the whole process.
"""

import copy
import inspect
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import argbind
import yaml
from argbind.argbind import PARSE_FUNCS

from harp_dac.config import schema, sections
from harp_dac.config.files import Setting, find_config, read_settings
from harp_dac.config.flags import (
    COMMAND_LINE,
    IMPORTS,
    SWITCHES,
    find_key,
    flag_setting,
    split_flags,
)
from harp_dac.config.records import ConfigFiles
from harp_dac.config.signatures import Owner, as_declared
from harp_dac.config.values import convert, escape
from harp_dac.plugins.imports import import_code, located
from harp_dac.plugins.registry import LOSSES, Part
from harp_dac.support.errors import UserError, suggestion

Section = TypeVar("Section")
_Built = TypeVar("_Built")
# Other trainers' names for our keys.
_OTHER_NAMES = {
    "num_iters": "max_steps max_iters num_steps steps max_epochs epochs num_train_epochs",
    "save_path": "output output_dir out_dir save_dir run_dir default_root_dir",
    "resume": "resume_from resume_from_checkpoint ckpt_path checkpoint",
    "init_from": "weights weights_path pretrained model_name_or_path",
    "data": "data_dir data_path dataset train_data",
    "AdamW.lr": "learning_rate",
    "lr_warmup": "warmup warmup_steps",
    "grad_accum": "gradient_accumulation_steps accumulate_grad_batches",
    "grad_clip": "max_grad_norm gradient_clip_val",
    "valid_freq": "eval_steps val_check_interval save_steps",
    "log_freq": "logging_steps log_every_n_steps",
    "nproc": "gpus devices num_gpus nproc_per_node",
    "max_minutes": "max_time time_limit",
    "precision": "bf16 fp16 mixed_precision",
    "args.load": "config",
}


@dataclass
class Config:
    """The values of a run's keys, as `load_config` resolves them.

    Read the keys without a prefix as `config.run.batch_size`, and the others as
    `config.section(sections.AdamW, "generator").lr`. Both are typed, and the second applies the
    scope.

    Attributes:
        values: The values by key name, in a flat dict as argbind holds them. It has every key in
            `config.sections`. Scoped keys, such as `val/AudioDataset.duration`, and the keys of
            DAC's losses and of registered parts are there only if they were set.
        flagged: The names of the keys that were set on the command line.
        save_to: The file that `--args.save` names, if any.
        debug: Whether `--args.debug` asks to print the arguments of each part.
        files: What the config files said, for a run's record.
    """

    values: dict[str, Any]
    flagged: set[str] = field(default_factory=set)
    save_to: str | None = None
    debug: bool = False
    files: ConfigFiles | None = None

    @cached_property
    def run(self) -> sections.RunSettings:
        """The keys that have no prefix, such as `batch_size`."""
        return self.section(sections.RunSettings)

    def section(self, owner: type[Section], scope: str = "") -> Section:
        """Return the keys of one of the classes in `config.sections`, as an instance of it.

        A key that is set in `scope`, such as "generator", overrides the plain key.
        """
        return owner(**self.arguments(owner, scope))

    def arguments(self, owner: Owner | str, scope: str = "") -> dict[str, Any]:
        """Return a copy of the keyword arguments that the config gives to a class or function.

        `owner` may also be the name of one of our sections. A key that is set in `scope`, such as
        "val", overrides the plain key.
        """
        function: Owner = getattr(sections, owner) if isinstance(owner, str) else owner
        keys = schema.keys_of(function)
        defaults = {key.argument: key.default for key in keys}
        values = self.values | {"args.debug": self.debug and bool(keys)}
        found = copy.deepcopy(scoped_arguments(values, schema.prefix_of(function), defaults, scope))
        return {key.argument: as_declared(found[key.argument], key.type) for key in keys}

    def build(self, part: Part[_Built], scope: str = "", **context: object) -> _Built:
        """Build a registered part with the values that its keys have in `scope`.

        `context` is what the run offers for the builder's arguments that have no default, such as
        `sample_rate`. This config is offered too, as `config`.
        """
        return part.build(self.arguments(part.builder, scope), context | {"config": self})

    @contextmanager
    def bound(self, scope: str = "") -> Iterator[None]:
        """Return a context in which functions bound with `argbind.bind` get this config's values.

        A key that is set in `scope`, such as "val", overrides the plain key.
        """
        keys = schema.all_keys()
        values = {
            name: as_declared(value, keys[name].type)
            for name, value in self.values.items()
            if name in keys
        }
        with argbind_scope(values, scope):
            yield

    def updated(self, values: Mapping[str, object]) -> "Config":
        """Return a new config in which `values` replace those keys. They are not checked."""
        return replace(self, values=self.values | dict(values))

    def flat_values(self) -> dict[str, Any]:
        """Return `values` with a key `lambdas.NAME` for each weight, in place of `lambdas`."""
        values = dict(self.values)
        return {
            f"lambdas.{name}": weight for name, weight in values.pop("lambdas").items()
        } | values

    def to_yaml(self) -> str:
        """Return the text of a file that `--args.load` reads back to the same values."""
        return yaml.safe_dump(escape(self.values), default_flow_style=None, allow_unicode=True)


def default_values() -> dict[str, Any]:
    """Return a fresh copy of the default of every key in our sections, by the key's name."""
    return {
        key.name: copy.deepcopy(key.default)
        for owner in schema.OWN_SECTIONS
        for key in schema.keys_of(owner)
    }


class Request:
    """A command line and its config files. Constructing one imports the user's code.

    This is the first half of `load_config`. No key but `imports` is checked yet, because the
    user's code can add keys. `--help` needs only this half. `argv` lacks the program's name.

    Attributes:
        flags: The name and the words of each flag that sets a key.
        switches: The values of argbind's own flags, such as `args.load`.
        variables: What `$NAME` expands to: the environment and the files' `$vars`.
        file: The file that `--args.load` names, if any.
        loaded: The settings of the config files, in an order in which later ones win.
        imports: The modules and files that were imported.

    Raises:
        UserError: If a config file cannot be read, or the user's code cannot be found.
    """

    def __init__(self, argv: Sequence[str]):
        self.flags: list[tuple[str, list[str]]] = []
        self.switches: dict[str, str] = {}
        for name, words in split_flags(argv):
            if name not in SWITCHES:
                self.flags.append((name, words))
            elif len(words) != 1 or name in self.switches:
                raise UserError(f"--{name} takes one value, once")
            else:
                self.switches[name] = os.path.expanduser(words[0])

        self.variables = dict(os.environ)
        self.file: Path | None = None
        self.loaded: list[Setting] = []
        if "args.load" in self.switches:
            self.file = find_config(self.switches["args.load"])
            self.loaded = list(read_settings(self.file, self.variables))
        self.imports = self._import_user_code()

    def _import_user_code(self) -> list[str]:
        """Import what every file and flag names. Unlike other keys, these add up."""
        settings = [setting for setting in self.loaded if setting.name == IMPORTS.argument]
        for name, words in self.flags:
            if name == IMPORTS.argument:
                settings.append(flag_setting(name, words))
        imported: list[str] = []
        for setting in settings:
            folder = Path() if setting.origin == COMMAND_LINE else Path(setting.origin).parent
            names = convert_setting(setting, self.variables)
            entries = [located(name, folder) for name in names]
            import_code(entries, f"{setting.origin}: imports")
            imported += entries
        return list(dict.fromkeys(imported))


def load_config(argv: Sequence[str]) -> Config:
    """Resolve a command line as argbind would, but refuse the mistakes that argbind ignores.

    Flags override the file of `--args.load`, which overrides its includes. Each key is checked
    alone here; `config.checks` has the rules that span several keys.

    `argv` holds the trainer's arguments, such as `["--args.load", "conf/harp44k.yml"]`.

    Raises:
        UserError: If a key is unknown, or a value has the wrong type or is out of range.
    """
    return resolve(Request(argv))


def resolve(request: Request) -> Config:
    """Apply the flags of `request` to its settings. This is the second half of `load_config`."""
    from_flags = [flag_setting(name, words) for name, words in request.flags]
    # `--lambdas` comes first, so that `--lambdas.NAME` changes it wherever the two stand.
    from_flags.sort(key=lambda setting: setting.name != "lambdas")
    flagged = {setting.name for setting in from_flags}

    keys = schema.all_keys()
    settings = _last_settings(request.loaded + from_flags, keys, flagged)
    _drop_superseded(settings, flagged)

    values = default_values()
    for name in sorted(settings, key=lambda name: name != "lambdas"):
        value = convert_setting(settings[name], request.variables)
        if name.startswith("lambdas."):
            values["lambdas"][name.removeprefix("lambdas.")] = value
        else:
            values[name] = value
    if values["repeat"] is not None:
        for name in ("seed", "train/AudioLoader.shuffle_state"):
            if flagged & {name, name.removeprefix("train/")}:
                raise UserError(f"repeat sets {name}, so give only one of them, or --repeat null")
            values[name] = values["repeat"]
    values["imports"] = request.imports
    debug = request.switches.get("args.debug", "0") != "0"
    return Config(values, flagged, request.switches.get("args.save"), debug)


def _last_settings(
    settings: list[Setting], keys: Mapping[str, schema.Key], flagged: set[str]
) -> dict[str, Setting]:
    """Return the setting that takes effect for each key, and refuse a key that is unknown."""
    last: dict[str, Setting] = {}
    for setting in settings:
        if setting.name not in keys:
            raise _unknown_key_error(setting)
        if setting.name == "lambdas":  # It replaces all weights, even those that were set singly.
            for name in list(last):
                if name.startswith("lambdas."):
                    del last[name]
        # As in argbind, a flag without a scope also overrides the file's scoped forms of its key.
        unscoped_name = keys[setting.name].name
        if setting.origin == COMMAND_LINE or unscoped_name not in flagged:
            last[setting.name] = setting
    return last


def _drop_superseded(settings: dict[str, Setting], flagged: set[str]) -> None:
    """Remove from `settings`, in place, those that another key overrides.

    The flag `--amp` overrides a file's `precision`. `data` overrides `build_dataset.folders`,
    unless the training folders come from a flag and `data` comes from a file.
    """
    if "amp" in flagged and "precision" not in flagged:
        settings.pop("precision", None)
    if "data" not in settings or settings["data"].raw is None:
        return
    if "train/build_dataset.folders" in flagged and "data" not in flagged:
        del settings["data"]
        return
    # The folders go unused. They are not even converted, as they may name unset variables.
    for name in list(settings):
        if name.endswith("build_dataset.folders"):
            del settings[name]


def convert_setting(setting: Setting, variables: Mapping[str, str]) -> Any:
    """Return the setting's value in the type of its key. An error names the origin and the key."""
    key = find_key(setting.name)
    if key is None:
        raise _unknown_key_error(setting)
    try:
        value = convert(setting.raw, key.type, key.limits, variables)
    except ValueError as cause:
        raise UserError(f"{setting.origin}: {setting.name}: {cause}") from None
    if setting.name == "lambdas":
        for loss in value:
            LOSSES.find(loss, f"{setting.origin}: lambdas")  # It refuses an unknown name.
    return value


def _unknown_key_error(setting: Setting) -> UserError:
    hint = suggestion(setting.name, [*schema.all_keys(), *SWITCHES, "$include", "$vars"])
    for name, others in _OTHER_NAMES.items():
        if setting.name.lower().replace("-", "_") in others.split():
            hint = f" Did you mean {name}?"
    if setting.origin == COMMAND_LINE:
        return UserError(f"unknown flag --{setting.name}.{hint}")
    if isinstance(setting.raw, dict) and setting.raw:
        flat_name = f"{setting.name}.{next(iter(setting.raw))}"
        if flat_name in schema.all_keys():
            hint = f" Keys are flat: write {flat_name}."
    return UserError(f"{setting.origin}: unknown key {setting.name}.{hint}")


@contextmanager
def argbind_scope(values: Mapping[str, object], scope: str) -> Iterator[None]:
    """Enter `argbind.scope(values, scope)`, and leave it even after an error.

    argbind 0.3.9 would leave the scope in force.
    """
    entered = argbind.scope(values, scope)
    entered.__enter__()
    try:
        yield
    finally:
        entered.__exit__(None, None, None)


def scoped_arguments(
    values: Mapping[str, object], prefix: str | None, defaults: Mapping[str, object], scope: str
) -> dict[str, object]:
    """Return the arguments that argbind would give to a function, without binding that function.

    argbind 0.3.9 patches a bound class for the whole process, and registers it by its bare name.
    So a stand-in with the same signature is bound, and argbind's registry is left as it was.

    Args:
        values: The values of the config's keys, by name.
        prefix: The prefix of the function's keys, or None if they have none.
        defaults: The default of each of the function's arguments.
        scope: The argbind scope in which it would be called, such as "train", or "" for none.
    """

    def stand_in(**arguments: object) -> dict[str, object]:
        return {**defaults, **arguments}

    name = prefix or "train"
    parameters = [
        inspect.Parameter(argument, inspect.Parameter.KEYWORD_ONLY, default=default)
        for argument, default in defaults.items()
    ]
    stand_in.__qualname__ = name
    stand_in.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    displaced = PARSE_FUNCS.pop(name, None)
    bound = argbind.bind(stand_in, without_prefix=prefix is None)
    del PARSE_FUNCS[name]
    if displaced is not None:
        PARSE_FUNCS[name] = displaced
    with argbind_scope(values, scope):
        return bound()
