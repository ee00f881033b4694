"""What only our commands change in a process: its threads, and its standard error."""

import torch
from helpers import Clock

from harp_dac.support import processes


def test_threads_follow_the_cores_that_others_leave_free(monkeypatch, capsys):
    clock = Clock()
    free_core_seconds = 0.0
    thread_counts = [4]  # the last is torch's present setting
    monkeypatch.setattr(processes, "_state", {})
    monkeypatch.setattr(processes, "time", clock)
    monkeypatch.setattr(processes, "_free_seconds", lambda: free_core_seconds)
    monkeypatch.setattr(torch, "get_num_threads", lambda: thread_counts[-1])
    monkeypatch.setattr(torch, "set_num_threads", thread_counts.append)
    processes.enable_sharing_cores()
    for free_cores in (3.9, 2.2, 0.1, 8):  # each for two seconds
        clock.now += 2
        free_core_seconds += 2 * free_cores
        processes.share_cores()
    assert thread_counts == [4, 2, 1, 4]
    assert capsys.readouterr().err.count("2 of 4 threads") == 1
