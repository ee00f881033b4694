"""What `train` and `check` share: the trainer's arguments, and its processes."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from harp_dac.config.flags import help_text
from harp_dac.config.resolve import Config, Request, load_config
from harp_dac.plugins.wrapper import restore_wrapper
from harp_dac.support.errors import writing_to
from harp_dac.support.outputs import write_text


def on_every_process(command: str, argv: list[str], work: Callable[[Config, Any], None]) -> int:
    """Call `work` with the checked config and the `World`; return the exit code."""
    restore_wrapper()
    if {"-h", "--help"}.intersection(argv):
        request = Request([word for word in argv if word not in ("-h", "--help")])
        text = help_text(with_users_keys=bool(request.imports) or "torch" in sys.modules)
        print(text.replace("harp_dac.train", f"harp_dac.{command}"))
        return 0

    from harp_dac.config.checks import check_model, check_run
    from harp_dac.training import launch
    from harp_dac.training.memory import step_advice

    config = load_config(argv)
    plan = launch.plan(config.run)
    check_run(config, plan.size)
    if config.run.init_from is None:  # else the architecture comes from the file
        check_model(config)
    if config.save_to and plan.rank == 0 and command == "train":
        write_text(Path(config.save_to), config.to_yaml())
    if plan.must_launch:
        return launch.run_processes(plan.size, argv, command, step_advice(config.run, plan.size))
    with writing_to(config.run.save_path), launch.joined(plan, config.run.timeout_minutes) as world:
        work(config, world)
    return 0
