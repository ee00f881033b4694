"""The argument parser, and the flags that several commands share.

`train` and `check` do not use these: they take argbind's keys, which `resolve.load_config` parses.
"""

import argparse
import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from harp_dac.plugins.imports import import_code
from harp_dac.support.errors import UserError, suggestion


class Parser(argparse.ArgumentParser):
    """A parser that raises `UserError`, and suggests the right flag for a misspelt one.

    It takes the options of `argparse.ArgumentParser`. Flags cannot be abbreviated.
    """

    def __init__(self, **options: Any):
        super().__init__(allow_abbrev=False, **options)

    @classmethod
    def of_command(cls, docstring: str) -> "Parser":
        """Return a parser that takes its name and description from a command's module `docstring`.

        The docstring must have the form "`python -m harp_dac.NAME`: what the command does".
        """
        command, _, description = docstring.partition(": ")
        sentence = description[:1].upper() + description[1:]
        return cls(prog=command.strip("`"), description=sentence)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse `args` into `namespace` as argparse does, but first refuse any unknown flag.

        argparse itself would report a misspelt flag as a missing one. With subcommands, the
        subcommand's parser makes this check.
        """
        if args and not self._subparsers:
            self._refuse_unknown_flags(args)
        return super().parse_known_args(args, namespace)

    def _refuse_unknown_flags(self, words: Sequence[str]) -> None:
        known = self._option_string_actions
        for word in words:
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in known and flag != "--":
                raise UserError(f"unknown flag {flag}.{suggestion(flag, known)}")

    def command(self, argv: list[str]) -> str:
        """Return the command line that runs this program with `argv`, quoted for a shell."""
        return f"{self.prog} {shlex.join(argv)}"

    def error(self, message: str) -> NoReturn:
        """Raise `UserError` with argparse's `message`, where argparse would exit."""
        raise UserError(f"{message}. See {self.prog} --help.")


def at_least(lowest: float, kind: type = int, most: float = 10**9) -> Callable[[str], float]:
    """Return an argparse `type` that accepts numbers from `lowest` to `most`, both included.

    `kind` is `int` or `float`.
    """

    def number(text: str) -> float:
        value = kind(text)
        if not value >= lowest:  # Unlike `value < lowest`, this refuses NaN.
            raise argparse.ArgumentTypeError(f"must be at least {lowest}, got {text}")
        if value > most:
            raise argparse.ArgumentTypeError(f"must be at most {most}, got {text}")
        return value

    return number


def user_path(text: str) -> Path:
    """Return `text` as a path, with `~` expanded. This serves as an argparse `type`."""
    return Path(text).expanduser()


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        choices=["auto", "cpu", "cuda"],
        default="auto",
        help="The device to run on. The default, auto, is cuda if a GPU is visible, and else cpu.",
    )


class _Import(argparse.Action):
    """The action of `--imports`. It imports the user's modules as soon as the flag is parsed.

    The architectures and data sources that they register are then known to the command.
    """

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Sequence[str] | None,
        option_string: str | None = None,
    ) -> None:
        entries = list(values or ())
        import_code(entries, "--imports")
        namespace.imports = [*namespace.imports, *entries]


def add_imports(parser: argparse.ArgumentParser) -> None:
    """Add `--imports` to `parser`. It loads the user's code as soon as it is parsed."""
    parser.add_argument(
        "--imports",
        nargs="+",
        action=_Import,
        default=[],
        metavar="CODE",
        help="Your own modules or .py files to import first, if they register an architecture or "
        "a data source that this command needs.",
    )


def add_tier(parser: argparse.ArgumentParser, required: bool = False) -> None:
    """Add `--tier` and `--n_quantizers`. At most one may be given, or exactly one if `required`."""
    default = "" if required else " By default all are kept."
    add = parser.add_mutually_exclusive_group(required=required).add_argument
    add(
        "--tier",
        type=at_least(1),
        metavar="N",
        help=f"Keep only the first N groups of codebooks, which lowers the bitrate.{default}",
    )
    add(
        "--n_quantizers",
        type=at_least(1),
        metavar="N",
        help=f"Keep only the first N codebooks, whatever their groups.{default}",
    )


def _shard(text: str) -> tuple[int, int]:
    """Parse `I/N` into the index of a job and the number of jobs."""
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if match:
        index, count = map(int, match.groups())
        if count > 0 and index <= count:
            return index, count
    raise argparse.ArgumentTypeError(f"give I/N with I at most N, as in 3/8, not {text}")


def add_chunk_seconds(parser: argparse.ArgumentParser) -> None:
    """Add `--chunk_seconds`, the length of the chunks in which audio is coded, to `parser`."""
    parser.add_argument(
        "--chunk_seconds",
        type=at_least(0.1, float, 3600),
        default=10.0,
        help="How many seconds of audio the model processes at a time (default: 10). A lower value "
        "needs less memory, and changes the results only by rounding.",
    )


def add_columns(parser: argparse.ArgumentParser) -> None:
    """Add `--columns`, whose value is a list of pairs of a role and a column."""
    parser.add_argument(
        "--columns",
        nargs="+",
        action="extend",
        type=_role_and_column,
        default=[],
        metavar="ROLE=NAME",
        help="The columns of a list or table to use, as in audio=clean text=caption. By default "
        "they are known by their names. An empty NAME turns one off.",
    )


def _role_and_column(text: str) -> tuple[str, str]:
    role, equals, column = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected ROLE=NAME, such as text=caption, got {text!r}")
    return role.strip().lower(), column


def add_coding(parser: argparse.ArgumentParser, inputs: str) -> None:
    """Add the arguments that `encode` and `decode` share.

    `inputs` tells the help what the command reads, such as "audio".
    """
    add = parser.add_argument
    add("input", metavar="INPUT", help=f"The {inputs} to read: a file, a folder or a file list.")
    add(
        "--weights",
        required=True,
        metavar="W",
        help="The model: a weights.pth, a run folder, one of DAC's releases such as 44khz, or the "
        "folder or hub name of a DAC, Mimi or EnCodec of transformers.",
    )
    add(
        "--output",
        required=True,
        type=user_path,
        metavar="DIR",
        help="The folder to write to. Its files and subfolders are named after the input's.",
    )
    add_tier(parser)
    add(
        "--shard",
        type=_shard,
        default=(0, 1),
        metavar="I/N",
        help="Divide the inputs among N jobs, and do those of job I. I may run from 0 to N-1, or "
        "from 1 to N. By default one job does all.",
    )
    add(
        "--nproc",
        type=at_least(1, most=1024),
        help="The number of processes. By default there is one for each visible GPU, or one on "
        "a CPU.",
    )
    add_chunk_seconds(parser)
    add_device(parser)
    add_imports(parser)


def add_metrics(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose an evaluation's optional metrics."""
    add = parser.add_argument
    add(
        "--metrics",
        nargs="*",
        choices=["stoi", "pesq", "visqol", "visqol_speech"],
        default=["stoi"],
        help="The perceptual metrics to compute in addition to the standard ones (default: stoi). "
        "Give the flag without a name for none.",
    )
    add(
        "--kad",
        metavar="MODEL",
        help="Also compute the Kernel Audio Distance (KAD), on the embeddings of this CLAP, "
        "wav2vec2 or Whisper model. Give its hub name or its folder.",
    )
    add(
        "--asr",
        metavar="MODEL",
        help="Also compute the word error rate, with this Whisper model as the speech recogniser. "
        "Give its hub name or its folder.",
    )
    add(
        "--asr_language",
        metavar="CODE",
        help="The language of the speech for --asr, such as en. By default it is detected in each "
        "reference.",
    )


def add_systems(
    parser: argparse.ArgumentParser, estimates: bool = True, needs_weights: bool = True
) -> None:
    """Add the flags that name the references, the systems to compare, and the output folder.

    With `estimates`, the flag `--estimate` is added, by which a system can be audio that was
    decoded elsewhere. `--weights` is then optional, and otherwise it is required if `needs_weights`
    is true.
    """
    add = parser.add_argument
    add(
        "--reference",
        required=True,
        metavar="DIR",
        help="The original audio: a folder, a file list or a file. Each subfolder is treated as a "
        "domain of its own, such as speech or music.",
    )
    add(
        "--split",
        choices=["train", "val", "test", "all"],
        help="The part of --reference to use. By default that is its test split, or else its "
        "validation split, or else all of it.",
    )
    add_columns(parser)
    add(
        "--weights",
        nargs="+",
        action="extend",
        default=[],
        required=needs_weights and not estimates,
        metavar="[NAME=]PATH",
        help="The models. Each is a weights.pth, a run folder, one of DAC's releases such as "
        "44khz, or the folder or hub name of a DAC, Mimi or EnCodec. NAME labels it in the "
        "results. Models with the same NAME count as one recipe, trained with different seeds.",
    )
    if estimates:
        add(
            "--estimate",
            nargs="+",
            action="extend",
            default=[],
            metavar="[NAME=]DIR",
            help="Audio that another codec has decoded, as a folder or a file list. Its files are "
            "paired with the references by relative path, or by key in Kaldi lists. NAME labels "
            "it in the results.",
        )
    add(
        "--output", required=True, type=user_path, metavar="OUT", help="The folder for the results."
    )
    add(
        "--tiers",
        nargs="+",
        type=at_least(1),
        metavar="N",
        help="The number of codebooks in each tier, that is, at each bitrate, such as 3 5 7 9. By "
        "default these follow the groups that the model was trained with, or an even split into "
        "four if it records none.",
    )
    add(
        "--as_is",
        action="store_true",
        help="Take the decodes exactly as they are. By default, an offset that a system's files "
        "agree on, such as a delay, is undone.",
    )
    add(
        "--keep_trained",
        action="store_true",
        help="Keep the references that a model was trained on. By default they are left out for "
        "all systems.",
    )
    add_device(parser)
    add_imports(parser)
