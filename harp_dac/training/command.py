"""The start of `train` and `check`: read the arguments, and launch the processes."""

import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from harp_dac.config.flags import help_text
from harp_dac.config.resolve import Config, Request
from harp_dac.plugins.scripts import restore_script
from harp_dac.support.errors import writing_to
from harp_dac.support.outputs import write_text

if TYPE_CHECKING:
    from harp_dac.training.distributed.world import World

_STARTED = "HARP_DAC_STARTED"  # This variable tells a launched process when its launcher began.


def on_every_process(command: str, argv: list[str], work: Callable[[Config, "World"], int]) -> int:
    """Load and check the config, and do a command's work on as many processes as it asks for.

    If several are needed and none has been launched, this process launches them and waits. Each
    of those runs the same command, and so comes here again.

    `command` is "train" or "check", and `argv` holds its arguments. Every process calls `work`,
    which returns the exit status.
    """
    started = float(os.environ.pop(_STARTED, time.monotonic()))
    restore_script()
    if {"-h", "--help"}.intersection(argv):
        request = Request([word for word in argv if word not in ("-h", "--help")])
        text = help_text(with_users_keys=bool(request.imports) or "torch" in sys.modules)
        print(text.replace("harp_dac.train", f"harp_dac.{command}"))
        return 0

    # These import torch, which `--help` does without.
    from harp_dac.config.checks import check_model, check_run
    from harp_dac.training.distributed import launch
    from harp_dac.training.run.guards import step_advice
    from harp_dac.training.run.resuming import load_run_config
    from harp_dac.training.start import with_sizes_of_architecture

    config = load_run_config(argv)
    plan = launch.plan(config.run)
    check_run(config, plan.size)
    if config.run.init_from is None:  # Otherwise the weights decide the architecture.
        config = with_sizes_of_architecture(config)
        check_model(config)
    if config.save_to and plan.rank == 0 and command == "train":
        write_text(Path(config.save_to), config.to_yaml())
    if plan.must_launch:
        advice = step_advice(config.run, plan.size)
        return launch.run_processes(plan.size, argv, command, advice, {_STARTED: str(started)})
    with writing_to(config.run.save_path), launch.joined(plan, config.run.timeout_minutes) as world:
        return work(config, replace(world, started=started))
