"""`python -m harp_dac.check`: tell whether a run will work on this machine."""

from typing import TYPE_CHECKING

from harp_dac.support.errors import run_command
from harp_dac.training.command import on_every_process

if TYPE_CHECKING:
    from harp_dac.config.resolve import Config
    from harp_dac.training.distributed.world import World


def main(argv: list[str]) -> int:
    """Check the run that the trainer's arguments `argv` describe, and return the exit status."""

    def work(config: "Config", world: "World") -> int:
        from harp_dac.tools.checking.run import check  # late, so that --help needs no torch

        check(config, world)
        return 0

    return on_every_process("check", argv, work)


if __name__ == "__main__":
    run_command(main)
