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
            if event.startswith(("open", "os.", "ctypes")) and next(events) == event_number:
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
@pytest.mark.parametrize("can_exchange", [True, False], ids=["local disk", "NFS"])
def test_a_kill_at_every_point_of_a_save(tmp_path, monkeypatch, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(checkpoints, "_exchange", lambda *_: False)
    outcomes = []
    for point in itertools.count():
        save(tmp_path, 1)
        killed = save_and_die(tmp_path, 2, point)
        for tag in ("best", "latest"):
            (version,) = {torch.load(tmp_path / tag / name, weights_only=True) for name in NAMES}
        outcomes.append(version)
        if not killed:
            break
    assert outcomes == sorted(outcomes) and outcomes.count(1) > 20 and outcomes.count(2) > 1
    assert len(list((tmp_path / ".checkpoints").iterdir())) == (0 if can_exchange else 2)


def test_a_run_copied_to_nfs_goes_on_saving(tmp_path, monkeypatch):
    save(tmp_path, 1)
    monkeypatch.setattr(checkpoints, "_exchange", lambda *_: False)
    save(tmp_path, 2)
    assert torch.load(tmp_path / "latest" / NAMES[0], weights_only=True) == 2
