"""Code a clip with the stock `dac` commands, to show that they load a run's model.

A run with the key `roundtrip`, such as the demo, ends with this.
"""

import shlex
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import soundfile
from torch import Tensor

from harp_dac.method.groups import StageGroups
from harp_dac.support.errors import UserError


def stock_roundtrip(
    run: Path, clip: Tensor, groups: StageGroups, say: Callable[[str], None]
) -> None:
    """Encode and decode a clip at the lowest tier and at full rate, into the run's `listen/`.

    The model is the latest checkpoint in the folder `run`, and `clip` [1, 1, samples] must be at
    its sample rate. `say` writes a line to the log.

    Raises:
        UserError: If a `dac` command fails.
    """
    folder = run.absolute() / "listen"
    folder.mkdir(exist_ok=True)
    soundfile.write(folder / "original.wav", clip.flatten().numpy(), groups.sample_rate)
    common = ["--weights_path", str(run / "latest/dac/weights.pth"), "--device", "cpu"]
    say("Encoding and decoding a validation clip with the stock dac commands.")
    ends = {"lowest_tier": groups.tiers[0], "full_rate": groups.tiers[-1]}
    for name, n_quantizers in ends.items():
        output = ["--output", str(folder / name), "--n_quantizers", str(n_quantizers)]
        _dac("encode", str(folder / "original.wav"), *output, *common)
    _dac("decode", str(folder), "--output", str(folder), *common)
    tensorboard = shlex.join(
        [str(Path(sys.executable).with_name("tensorboard")), "--logdir", str(run)]
    )
    say(f"Listen: {folder / 'original.wav'}, and its decodes in {'/ and '.join(ends)}/ beside it.")
    say(f"Look:   {tensorboard}")


def _dac(*arguments: str) -> None:
    done = subprocess.run([sys.executable, "-m", "dac", *arguments], capture_output=True, text=True)
    if done.returncode:
        # A process that is killed, as for lack of memory, prints nothing.
        lines = done.stderr.strip().splitlines() or [f"its exit status is {done.returncode}"]
        raise UserError(f"python -m dac {arguments[0]} failed: {lines[-1]}")
