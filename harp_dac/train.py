"""`python -m harp_dac.train` trains a DAC, with or without HARP."""

from typing import TYPE_CHECKING

from harp_dac.config.resolve import Config
from harp_dac.support.errors import STOPPED, run_command
from harp_dac.support.processes import keep_freed_memory
from harp_dac.training.command import on_every_process

if TYPE_CHECKING:
    from harp_dac.training.distributed.world import World


def main(argv: list[str]) -> int:
    """Train with the command-line arguments `argv`, and return the exit status.

    That is 0 at the run's end, and 75 if it has saved and stopped earlier.
    """

    def work(config: Config, world: "World") -> int:
        from harp_dac.training.session import train

        if world.device.type == "cpu":
            keep_freed_memory()
        return 0 if train(config, world).is_finished else STOPPED

    return on_every_process("train", argv, work)


if __name__ == "__main__":
    run_command(main)
