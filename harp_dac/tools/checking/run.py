"""Run all the checks, in the order in which a run would meet their faults."""

import gc
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import torch

from harp_dac.coding.weights.seanets import CLASSES
from harp_dac.config.resolve import Config
from harp_dac.support.devices import out_of_memory
from harp_dac.support.errors import UserError
from harp_dac.support.stuck import watching_reads
from harp_dac.support.text import printable
from harp_dac.tools.checking import machine
from harp_dac.tools.checking.collection import collection, content
from harp_dac.tools.checking.gradients import gradients
from harp_dac.tools.checking.pace import Pace
from harp_dac.training.collection import list_data
from harp_dac.training.datasets import Excerpts
from harp_dac.training.distributed.world import World
from harp_dac.training.history import record_start
from harp_dac.training.run.folder import checkpoint_to_resume
from harp_dac.training.run.guards import MODEL_ADVICE, read_timeout
from harp_dac.training.session import choose_start
from harp_dac.training.start import set_first_weights

# Without dropout, a step takes the most time and memory.
_ALL_GROUPS = {"GroupQuantizer.dropout": 0.0, "DAC.quantizer_dropout": 0.0}


class _Findings:
    """Prints the result of each check, and remembers which have failed."""

    def __init__(self, world: World):
        self.world = world
        self.failed: list[str] = []

    def add(self, name: str, find: Callable[[], str], on_main: bool = False) -> bool:
        """Run the check `find`, show its result, and return whether it passed on all processes.

        A check that talks to the other processes must fail on all of them or on none.
        With `on_main`, only rank 0 runs it.
        """
        text = ""
        failure = None
        try:
            if self.world.is_main or not on_main:
                text = find()
        except UserError as error:
            failure = str(error)
        failures = [found for found in self.world.gather(failure) if found is not None]
        self.show(name, failures[0] if failures else text, is_good=not failures)
        return not failures

    def show(self, name: str, text: str, is_good: bool = True) -> None:
        """Print the result `text` of the check `name` on rank 0, and record it if it failed."""
        if not is_good:
            self.failed.append(name)
        if self.world.is_main:
            print(f"{'ok' if is_good else 'FAILED':7}{name}: {printable(text)}", flush=True)


def check(config: Config, world: World) -> None:
    """Check whether the training run that `config` describes can work, and print each finding.

    The checks cover the software, the devices, the data, the gradients, the speed and the disk.
    All processes of `world` must call this. It reads the run's folder, and never writes to it.

    Raises:
        UserError: if any check fails.
    """
    findings = _Findings(world)
    findings.add("software", lambda: machine.software(world))
    findings.add("devices", lambda: machine.devices(world))
    findings.add("all-reduce", lambda: machine.all_reduce(world))

    folder = Path(config.run.save_path)
    checkpoint = world.from_main(lambda: checkpoint_to_resume(config.run, folder))
    start = choose_start(config, checkpoint, world)
    config = start.config
    findings.show("start", f"resumes {checkpoint}" if checkpoint else f"a new run in {folder}")
    with ExitStack() as stack:
        stack.enter_context(config.bound())
        stack.enter_context(watching_reads(read_timeout(config.run)))
        scratch = stack.enter_context(tempfile.TemporaryDirectory())  # for synthetic clips
        elsewhere = config.updated({"save_path": scratch})
        is_synthetic = config.run.synthetic_clips and not config.run.data
        find = partial(list_data, elsewhere, folder if checkpoint else None)
        listing = find() if is_synthetic else world.from_main(find)
        world.from_main(lambda: None if is_synthetic else record_start(start, listing))
        has_data = findings.add("data", lambda: collection(listing, config.run), on_main=True)
        if has_data:
            rate = config.values["DAC.sample_rate"]
            findings.add("audio", lambda: content(listing, rate), on_main=True)
        if config.run.architecture not in CLASSES:  # These use none of our kernels in training.
            findings.add("gradients", lambda: _on_own_device(config, world))
        if has_data:
            start.config = config.updated(_ALL_GROUPS)
            with out_of_memory(MODEL_ADVICE):
                state = start.build(world.device, lambda _: None)
            if checkpoint is None and config.run.inner_only and config.run.starts_as_transform:
                set_first_weights(state, None)  # a quantizer takes the same time, fitted or not
            state.copy_from_main(world)
            data = {s: Excerpts(config, s, domains) for s, domains in listing.domains.items()}
            pace = Pace(state, world, data)
            # These end the command if they fail: other processes may be waiting within a step.
            findings.show("step", pace.step())
            findings.show("validation", pace.validation())
            findings.add("loader", pace.loader)
            findings.show("length", pace.length())
            findings.add("disk", lambda: machine.disk(state, pace.first_step), on_main=True)
    if findings.failed:
        world.fail(UserError(f"this run is not ready: see {', '.join(findings.failed)} above"))
    if world.is_main:
        print("This run is ready.")


def _on_own_device(config: Config, world: World) -> str:
    """Check the gradients on this process's device, and then free the memory that it took."""
    try:
        with out_of_memory(MODEL_ADVICE):
            return gradients(config, world.device)
    finally:
        gc.collect()
        if world.device.type == "cuda":
            torch.cuda.empty_cache()
            torch.cuda.reset_peak_memory_stats()
