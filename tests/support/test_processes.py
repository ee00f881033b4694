"""What only our commands change in a process: its threads, and its standard error."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import torch
from helpers import Clock

from harp_dac.data.audio import decoding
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


def test_only_the_main_thread_of_our_command_hides_a_decoders_remarks(monkeypatch, capfd):
    def remark(text):
        with decoding.hide_decoder_warnings():
            os.write(2, text)

    remark(b"library ")
    main = mock.Mock(__spec__=mock.Mock())
    main.__spec__.name = "harp_dac.train"
    monkeypatch.setitem(sys.modules, "__main__", main)
    here = threading.current_thread()
    monkeypatch.setattr(threading, "main_thread", lambda: here)
    remark(b"command ")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(remark, b"thread").result()
    assert capfd.readouterr().err == "library thread"
