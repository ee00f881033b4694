"""`python -m harp_dac.check`: tell whether a run will work on this machine."""

from typing import Any

from harp_dac.support.errors import run_command
from harp_dac.training.command import on_every_process


def main(argv: list[str]) -> int:
    def work(config: Any, world: Any) -> None:
        from harp_dac.checking.run import check

        check(config, world)

    return on_every_process("check", argv, work)


if __name__ == "__main__":
    run_command(main)
