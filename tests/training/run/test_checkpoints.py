"""`latest` is whole after a kill at any point of a save."""

import itertools
import os
import signal
import sys

import pytest
import torch

from harp_dac.training.run import checkpoints

NAMES = ["dac/weights.pth", "dac/optimizer.pth", "harp/state.pth"]


def save(run, version):
    checkpoints.save_checkpoint(run, ["best", "latest"], dict.fromkeys(NAMES, version))


def save_and_die(run, version, event_number):
    """Save in a child that is killed just before its nth call to the file system."""
    if (child := os.fork()) == 0:
        events = itertools.count()

        def die(event, _):
            if event.startswith(("open", "os.")) and next(events) == event_number:
                signal.raise_signal(signal.SIGKILL)

        try:
            sys.addaudithook(die)
            save(run, version)
            os._exit(0)
        finally:
            os._exit(1)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL)
    return code != 0


@pytest.mark.slow
def test_a_kill_at_every_point_of_a_save(tmp_path):
    outcomes = []
    gaps = []
    for point in itertools.count():
        save(tmp_path, 1)
        killed = save_and_die(tmp_path, 2, point)
        for tag in ("best", "latest"):
            if not (tmp_path / tag).exists():  # The kill fell between two renames.
                gaps.append(tag)
                checkpoints.clean_up(tmp_path)  # as a resume does
            (version,) = {torch.load(tmp_path / tag / name, weights_only=True) for name in NAMES}
        outcomes.append(version)
        if not killed:
            break
    assert outcomes == sorted(outcomes) and outcomes.count(1) > 20 and outcomes.count(2) > 1
    assert gaps == ["best", "latest"] and not list((tmp_path / ".checkpoints").iterdir())


def test_a_run_whose_checkpoints_are_links_goes_on_with_folders(tmp_path):
    save(tmp_path, 1)
    for tag in ("best", "latest"):
        (tmp_path / tag).rename(tmp_path / ".checkpoints" / tag)
        (tmp_path / tag).symlink_to(f".checkpoints/{tag}")
    checkpoints.save_checkpoint(tmp_path, ["latest"], dict.fromkeys(NAMES, 2))
    found = [torch.load(tmp_path / tag / NAMES[0], weights_only=True) for tag in ("best", "latest")]
    assert found == [1, 2] and not (tmp_path / "latest").is_symlink()
    assert os.listdir(tmp_path / ".checkpoints") == ["best"]
