"""`python -m harp_dac.train`: train a DAC, with or without HARP."""

from typing import Any

from harp_dac.support.errors import run_command
from harp_dac.training.command import on_every_process


def main(argv: list[str]) -> int:
    def work(config: Any, world: Any) -> None:
        from harp_dac.training.session import train

        train(config, world)

    return on_every_process("train", argv, work)


if __name__ == "__main__":
    run_command(main)
