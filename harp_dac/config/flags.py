"""Turn the trainer's flags into settings, and write its `--help`."""

import re
import shlex
import textwrap
import typing
from collections.abc import Sequence
from typing import Any

import yaml

from harp_dac.config import schema, sections
from harp_dac.config.files import Setting, parse_yaml
from harp_dac.config.signatures import Annotation, Owner, choices_of
from harp_dac.config.values import RawValue, allowed
from harp_dac.plugins.registry import users_parts
from harp_dac.support.errors import UserError

COMMAND_LINE = "the command line"
"""The `origin` of a setting that a flag gives."""
SWITCHES = ("args.load", "args.save", "args.debug")
"""argbind's own flags, which are not keys."""
IMPORTS = next(key for key in schema.keys_of(sections.RunSettings) if key.argument == "imports")
"""The key `imports`. It is read before all others, because the code it loads can add keys."""

_NULL_WORDS = ("null", "None")
_HELP_WIDTH = 100
_HELP_INDENT = 38

_USAGE = f"""\
Train a Descript Audio Codec, with or without HARP.

usage: python -m harp_dac.train --args.load conf/harp44k.yml --data FOLDER [--KEY VALUE ...]
       python -m harp_dac.train --resume RUN [--KEY VALUE ...]

  --args.load FILE   Read keys from a YAML file. Flags override it.
  --args.save FILE   Write the resolved keys to a YAML file.
  --args.debug 1     Print the arguments that each part is built with.

Lists:     --DAC.encoder_rates 2 4 8 8   or   --DAC.encoder_rates "[2, 4, 8, 8]"
Booleans:  --amp   or   --amp false
Scopes:    --val/AudioDataset.duration 5   --discriminator/AdamW.lr 5e-5
One loss:  --lambdas.band/loss 5
Losses:    {", ".join(sections.LOSS_NAMES[:4])},
           {", ".join(sections.LOSS_NAMES[4:])}
Your keys: --imports mine.py --help   or   --args.load mine.yml --help

Each key's description ends with its <allowed values> and its [default].
"""


def split_flags(argv: Sequence[str]) -> list[tuple[str, list[str]]]:
    """Return each flag in `argv` as its name without dashes, and the words that follow it.

    Raises:
        UserError: If a word comes before the first flag.
    """
    flags: list[tuple[str, list[str]]] = []
    for word in argv:
        if word.startswith("--"):
            name, equals, value = word[2:].partition("=")
            flags.append((name, [value] if equals else []))
        elif flags:
            flags[-1][1].append(word)
        else:
            raise UserError(f"unexpected argument {word!r}. A config is given by --args.load FILE.")
    return flags


def find_key(name: str) -> schema.Key | None:
    # The table of all keys is not complete until the imports have been loaded.
    return IMPORTS if name == IMPORTS.argument else schema.all_keys().get(name)


def flag_setting(name: str, words: list[str]) -> Setting:
    """Return the setting that the flag `--name` gives with the `words` that follow it.

    An unknown flag gets the value None, and is left for `load_config` to report.

    Raises:
        UserError: If the words do not have the shape that the key needs.
    """
    key = find_key(name)
    if key is None:
        return Setting(name, None, COMMAND_LINE)
    return Setting(name, _raw_value(name, words, key.type), COMMAND_LINE)


def _raw_value(name: str, words: list[str], kind: Annotation) -> RawValue:
    """Arrange a flag's words as a YAML file would give them: as text, a list or a dict."""
    choices = choices_of(kind)
    text = " ".join(words)
    if not words:
        if bool in choices:
            return "true"
        raise UserError(f"--{name} needs a value")
    if type(None) in choices and text in _NULL_WORDS:
        return None
    if kind is Any:
        return parse_yaml(text, f"--{name}") if len(words) == 1 else list(words)

    takes_list = any(map(_is_list_type, choices))
    takes_dict = any(typing.get_origin(choice) is dict for choice in choices)
    if not (takes_list or takes_dict):
        if len(words) > 1:
            raise UserError(f"--{name} takes one value, got {len(words)}: {text}")
        return text
    if text.lstrip().startswith(("[", "{")):
        return parse_yaml(text, f"--{name}")
    if takes_dict:
        return _pairs(name, words)

    items = words
    if len(words) == 1:  # One word may hold the whole list, as "2 4" or "2,4".
        items = [item for item in re.split(r"[\s,]+", text) if item]
    if len(items) == 1 and not _is_list_type(choices[0]):  # The type is like `int | list[int]`.
        return items[0]
    return [None if item in _NULL_WORDS else item for item in items]


def _is_list_type(kind: Annotation) -> bool:
    return typing.get_origin(kind) in (list, tuple)


def _pairs(name: str, words: list[str]) -> dict[str, RawValue]:
    """Parse the NAME=VALUE pairs of the flag `--name`, given as several words or within one."""
    pairs: dict[str, RawValue] = {}
    try:
        items = words if len(words) > 1 else shlex.split(words[0])
        for item in items:
            item_name, value = item.split("=", 1)
            pairs[item_name] = value
    except ValueError:
        raise UserError(f"--{name} takes NAME=VALUE pairs, got {' '.join(words)!r}") from None
    return pairs


def shown_default(key: schema.Key) -> str:
    """Return the default of `key` as one line of YAML."""
    # It is dumped within a list, because YAML would end a lone scalar with a line of dots.
    in_brackets = yaml.safe_dump([key.default], default_flow_style=True, width=1000).strip()
    return in_brackets[1:-1]


def help_text(with_users_keys: bool = False) -> str:
    """Return the trainer's `--help`.

    `with_users_keys` adds the parts and keys of the user's imported code. Looking for them imports
    torch, which is slow.
    """
    owners: list[Owner] = list(schema.OWN_SECTIONS)
    if with_users_keys:
        owners += schema.users_owners()
    lines = [_USAGE]
    for owner in owners:
        lines += _owner_help(owner)
    if with_users_keys:
        lines += [f"Your {parts.kind}: {name}" for parts, name, _ in users_parts()]
        lines.append("")
    lines += textwrap.wrap(
        "The arguments of DAC's MelSpectrogramLoss, MultiScaleSTFTLoss and L1Loss, and of "
        "audiotools' transforms, are keys too, such as --VolumeNorm.db const -16.",
        width=_HELP_WIDTH,
    )
    return "\n".join(lines)


def _owner_help(owner: Owner) -> list[str]:
    keys = schema.keys_of(owner)
    if not keys:
        return []
    title = "Run" if owner is sections.RunSettings else schema.prefix_of(owner) or owner.__name__
    if keys[0].scopes:
        title += f" (scopes: {', '.join(keys[0].scopes)})"
    lines = [title]
    for key in keys:
        lines += _key_help(key)
    return [*lines, ""]


def _key_help(key: schema.Key) -> list[str]:
    default = "" if key.default is None else f" [{shown_default(key)}]"
    return textwrap.wrap(
        f"{key.help} <{allowed(key.type, key.limits)}>{default}".strip(),
        width=_HELP_WIDTH,
        initial_indent=f"  --{key.name} ".ljust(_HELP_INDENT),
        subsequent_indent=" " * _HELP_INDENT,
        break_on_hyphens=False,
    )
