"""The command line: flags as settings, and `--help`."""

import re
import shlex
import textwrap
import typing
from collections.abc import Sequence
from typing import Any

import yaml

from harp_dac.config import schema, sections
from harp_dac.config.files import Setting, parse_yaml
from harp_dac.config.signatures import choices_of
from harp_dac.config.values import allowed
from harp_dac.plugins.registry import users_parts
from harp_dac.support.errors import UserError

COMMAND_LINE = "the command line"
SWITCHES = ("args.load", "args.save", "args.debug")
IMPORTS = schema.keys_of(sections.Run)[0]

_USAGE = f"""\
Train a Descript Audio Codec, with or without HARP.

usage: python -m harp_dac.train --args.load conf/harp44k.yml --data FOLDER [--KEY VALUE ...]

  --args.load FILE   read keys from a YAML file; flags override it
  --args.save FILE   write the resolved keys to a YAML file
  --args.debug 1     print the arguments that each part is built with

Lists:     --DAC.encoder_rates 2 4 8 8   or   --DAC.encoder_rates "[2, 4, 8, 8]"
Booleans:  --amp   or   --amp false
Scopes:    --val/AudioDataset.duration 5   --discriminator/AdamW.lr 5e-5
One loss:  --lambdas.band/loss 5
Losses:    {", ".join(sections.LOSS_NAMES[:4])},
           {", ".join(sections.LOSS_NAMES[4:])}
Your keys: --imports mine.py --help   or   --args.load mine.yml --help
"""


def split_flags(argv: Sequence[str]) -> list[tuple[str, list[str]]]:
    """Each flag's name and the words that follow it."""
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


def flag_setting(name: str, words: list[str]) -> Setting:
    # The imports come first, since they decide which other keys there are.
    key = IMPORTS if name == IMPORTS.argument else schema.all_keys().get(name)
    return Setting(name, key and _raw_value(name, words, key.type), COMMAND_LINE)


def _raw_value(name: str, words: list[str], kind: Any) -> Any:
    kinds = choices_of(kind)
    shapes = [list if (shape := typing.get_origin(k)) is tuple else shape for k in kinds]
    text = " ".join(words)
    if not words:
        if bool in kinds:
            return "true"
        raise UserError(f"--{name} needs a value")
    if type(None) in kinds and text in ("null", "None"):
        return None
    if kind is Any:
        return parse_yaml(text, f"--{name}") if len(words) == 1 else words
    if list not in shapes and dict not in shapes:
        if len(words) > 1:
            raise UserError(f"--{name} takes one value, got {len(words)}: {text}")
        return text
    if text.lstrip().startswith(("[", "{")):
        return parse_yaml(text, f"--{name}")
    if dict in shapes:
        return _pairs(name, words)
    items = words if len(words) > 1 else [item for item in re.split(r"[\s,]+", text) if item]
    if len(items) == 1 and shapes[0] is not list:
        return items[0]
    return [None if item in ("null", "None") else item for item in items]


def _pairs(name: str, words: list[str]) -> dict[str, str]:
    try:
        pairs = [
            word.split("=", 1) for word in (words if len(words) > 1 else shlex.split(words[0]))
        ]
        return dict(pairs)
    except ValueError:
        raise UserError(f"--{name} takes NAME=VALUE pairs, got {' '.join(words)!r}") from None


def shown_default(key: schema.Key) -> str:
    return yaml.safe_dump([key.default], default_flow_style=True, width=1000).strip()[1:-1]


def _key_help(key: schema.Key) -> list[str]:
    default = "" if key.default is None else f" [{shown_default(key)}]"
    return textwrap.wrap(
        f"{key.help} <{allowed(key.type, key.limits)}>{default}".strip(),
        width=100,
        initial_indent=f"  --{key.name} ".ljust(38),
        subsequent_indent=" " * 38,
        break_on_hyphens=False,
    )


def help_text(with_users_keys: bool = False) -> str:
    lines = [_USAGE]
    owners: list[Any] = [*schema.OWN_SECTIONS, *(schema.users_owners() if with_users_keys else [])]
    for owner in owners:
        keys = schema.keys_of(owner)
        if keys:
            scopes = f" (scopes: {', '.join(keys[0].scopes)})" if keys[0].scopes else ""
            lines.append((schema.prefix_of(owner) or owner.__name__) + scopes)
            lines += [*(line for key in keys for line in _key_help(key)), ""]
    if with_users_keys:
        lines += [f"Your {kind.kind}: {name}" for kind, name, _ in users_parts()] + [""]
    lines += textwrap.wrap(
        "The arguments of DAC's MelSpectrogramLoss, MultiScaleSTFTLoss and L1Loss, and of "
        "audiotools' transforms, are keys too, such as --VolumeNorm.db const -16.",
        width=100,
    )
    return "\n".join(lines)
