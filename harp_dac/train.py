"""`python -m harp_dac.train`: train a DAC, with or without HARP."""

import sys
from pathlib import Path

from harp_dac.config.flags import help_text
from harp_dac.config.resolve import Request, load_config
from harp_dac.plugins.wrapper import restore_wrapper
from harp_dac.support.errors import run_command, writing_to
from harp_dac.support.outputs import write_text


def main(argv: list[str]) -> int:
    restore_wrapper()
    if {"-h", "--help"}.intersection(argv):
        request = Request([word for word in argv if word not in ("-h", "--help")])
        print(help_text(with_users_keys=bool(request.imports) or "torch" in sys.modules))
        return 0

    from harp_dac.config.checks import check_model, check_run
    from harp_dac.training import launch
    from harp_dac.training.session import train

    config = load_config(argv)
    plan = launch.plan(config.run)
    check_run(config, plan.size)
    if config.run.init_from is None:  # else the architecture comes from the file
        check_model(config)
    if config.save_to and plan.rank == 0:
        write_text(Path(config.save_to), config.to_yaml())
    if plan.must_launch:
        return launch.run_processes(plan.size, argv)
    with writing_to(config.run.save_path), launch.joined(plan, config.run.timeout_minutes) as world:
        train(config, world)
    return 0


if __name__ == "__main__":
    run_command(main)
