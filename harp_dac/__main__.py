"""`harp-dac COMMAND` does the same as `python -m harp_dac.COMMAND`."""

from importlib import import_module

from harp_dac.support.errors import UserError, run_command, suggestion
from harp_dac.support.versions import __version__

COMMANDS = {
    "train": "train or fine-tune a DAC, with or without HARP",
    "check": "tell whether a run will work on this machine",
    "manifest": "show how a source of audio is read and split, and write it as one table",
    "encode": "turn audio into small files, or into arrays of tokens",
    "decode": "turn packed files or arrays of tokens back into audio",
    "evaluate": "score checkpoints at every tier, or audio decoded elsewhere",
    "analyze": "measure the groups' frequency order, and run the harmonic probe",
    "listen": "prepare and score a MUSHRA listening test",
    "convert": "import, export and reshape models, and cut coded files to a lower tier",
    "bench": "measure a step's time and memory against stock DAC",
}
"""Each command's name, and the line that `harp-dac --help` shows for it."""


def main(argv: list[str]) -> int | None:
    """Run the command `argv[0]` with the other arguments, and return its exit status.

    Raises:
        UserError: If there is no such command.
    """
    if not argv or argv[0] in ("-h", "--help"):
        print("usage: harp-dac COMMAND [--help]\n")
        for name, purpose in COMMANDS.items():
            print(f"  {name:10}{purpose}")
    elif argv[0] == "--version":
        print(__version__)
    elif argv[0] in COMMANDS:
        return import_module(f"harp_dac.{argv[0]}").main(argv[1:])
    else:
        raise UserError(f"unknown command {argv[0]}.{suggestion(argv[0], COMMANDS)}")
    return 0


def run() -> None:
    """Run `main` on the process's arguments, and exit. This is the `harp-dac` program."""
    run_command(main)


if __name__ == "__main__":
    run()
