"""Real processes on gloo: several ranks, two nodes, signals and deaths."""

import os
import re
import signal
import socket
import subprocess
import time
from contextlib import contextmanager

import psutil
import pytest
import torch
from helpers import (
    ON_TWO,
    ROOT,
    assert_identical_checkpoints,
    checkpoint_tensors,
    command,
    flags,
    run,
    train_here,
)

from harp_dac.support.errors import UserError

pytestmark = pytest.mark.slow
# A large eps keeps Adam from blowing rounding errors up to whole steps.
SMOOTH = {
    "AdamW.eps": 1.0,
    "AdamW.lr": 1e-3,
    "lambdas.band/loss": 400,
    "GroupQuantizer.revive_below": 0.5,
}
SMOOTH |= {"GroupQuantizer.seed_step": 0, "num_iters": 3}


@pytest.fixture(scope="module")
def alone(collection, tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    return folder, train_here(keys=SMOOTH, data=collection, save_path=folder, save_iters=[1])


def assert_matches_one_process(folder, alone):
    start, expected, found = (
        checkpoint_tensors(p) for p in (alone[0] / "1", alone[0] / "latest", folder / "latest")
    )
    for part in (
        "dac/weights.pth/state_dict/encoder",
        "dac/weights.pth/state_dict/decoder",
        "codebook.weight",
        "bands.centres",
        "averages.counts",
        "discriminator/weights.pth/state_dict",
    ):
        a, b, c = (
            torch.cat([t[n].flatten() for n in sorted(t) if part in n])
            for t in (found, expected, start)
        )
        assert (a - b).norm() < 0.02 * (b - c).norm(), part
    history = torch.load(folder / "latest/harp/state.pth", weights_only=True)["progress"]["history"]
    assert history["other/items"] == [3, 3, 3]
    assert history["mel/loss"] == pytest.approx(alone[1].progress.history["mel/loss"], rel=1e-3)


def test_two_processes_match_one_and_only_rank_0_writes(alone, collection, tmp_path):
    output = run(
        "harp_dac.train",
        *flags(keys=SMOOTH | ON_TWO, data=collection, save_path=tmp_path, nproc=2, grad_accum=2),
    ).stdout
    assert_matches_one_process(tmp_path, alone)
    assert output.count("Finished") == len(list((tmp_path / "logs").glob("*[0-9]"))) == 1


def test_two_nodes_under_torchrun_continue_what_one_process_began(alone, collection, tmp_path):
    train_here(keys=SMOOTH, data=collection, save_path=tmp_path, num_iters=1)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = [
            "--nnodes",
            2,
            "--master_addr",
            "127.0.0.1",
            "--master_port",
            probe.getsockname()[1],
        ]
    training = [
        "-m",
        "harp_dac.train",
        *flags(keys=SMOOTH, data=collection, save_path=tmp_path, resume=True),
    ]
    nodes = [
        subprocess.Popen(command("torch.distributed.run", *meeting, "--node_rank", n, *training))
        for n in (0, 1)
    ]
    assert [node.wait(300) for node in nodes] == [0, 0]
    assert_matches_one_process(tmp_path, alone)


@contextmanager
def training(words, folder, **options):
    """A process that has saved its first checkpoint."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(words, start_new_session=True, **pipes, **options) as process:
        try:
            while not (folder / "latest").exists():
                assert process.poll() is None, process.stdout.read()
                time.sleep(0.05)
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def endless(collection, folder, **keys):
    return flags(
        keys=ON_TWO, data=collection, save_path=folder, num_iters=10**6, valid_freq=10**6, **keys
    )


@pytest.mark.parametrize(
    ("number", "keys", "everyone"),
    [
        (signal.SIGINT, {"num_workers": 1}, True),
        (signal.SIGTERM, {"nproc": 2, "num_workers": 1}, True),
        (signal.SIGUSR1, {"nproc": 2}, False),
    ],
)
def test_a_signal_saves_at_a_step_boundary(collection, tmp_path, number, keys, everyone):
    with training(
        command("harp_dac.train", *endless(collection, tmp_path, **keys)), tmp_path
    ) as process:
        with pytest.raises(UserError, match="another run is using"):
            train_here(data=collection, save_path=tmp_path, resume=True)
        launcher = psutil.Process(process.pid)
        for target in [launcher, *(launcher.children(recursive=True) if everyone else [])]:
            target.send_signal(number)
        output = process.communicate(timeout=120)[0]
    assert process.returncode == 75 and "Traceback" not in output, output
    step = int(re.search(r"Stopped by a signal at step (\d+)", output)[1])
    assert checkpoint_tensors(tmp_path / "latest")["harp/state.pth/progress/step"] == step


def test_when_a_rank_dies_the_job_fails_without_hanging(collection, tmp_path):
    with training(
        command("harp_dac.train", *endless(collection, tmp_path, nproc=2)), tmp_path
    ) as process:
        ranks = psutil.Process(process.pid).children()
        ranks[-1].kill()
        output = process.communicate(timeout=120)[0]
    assert process.returncode == 1 and "SIGKILL" in output and "Traceback" not in output, output
    assert not psutil.wait_procs(ranks, timeout=5)[1]


def test_a_killed_run_resumes_to_the_same_result(collection, tmp_path):
    keys, killed = {"data": collection, "valid_freq": 3, "save_iters": [3]}, tmp_path / "a"
    words = flags(keys=keys, save_path=killed, num_iters=10**6)
    with training(command("harp_dac.train", *words), killed) as process:
        while "Saved step 3" not in process.stdout.readline():
            assert process.poll() is None
        process.kill()
        assert process.wait() == -signal.SIGKILL
    keys["num_iters"] = (
        int(checkpoint_tensors(killed / "latest")["harp/state.pth/progress/step"]) + 3
    )
    # All are commands: a process that other tests have used may round otherwise.
    resumed = run("harp_dac.train", *flags(keys=keys, save_path=killed, resume=True)).stdout
    assert f"at step {keys['num_iters'] - 3}." in resumed and "step 1/" not in resumed
    run("harp_dac.train", *flags(keys=keys, save_path=tmp_path / "b"))
    assert_identical_checkpoints(killed / "latest", tmp_path / "b/latest")


def test_an_error_on_two_ranks_is_one_line(tmp_path):
    done = run("harp_dac.train", *flags(save_path=tmp_path, nproc=2), check=False)
    assert done.returncode == 1 and done.stderr.count("error: no data") == 1


@pytest.mark.parametrize(
    ("number", "status", "expected"),
    [("USR1", 75, 0), ("", 75, 0), ("TERM", 75, 75), ("USR1", 1, 1), ("USR1", 0, 0), ("", 1, 1)],
)
def test_the_slurm_script_requeues_only_a_run_that_saved_and_is_wanted(
    tmp_path, number, status, expected
):
    # The trainer signals the script, as Slurm would, and ends once the script has reacted.
    stand_ins = {
        "srun": 'echo "${@:1:5}" > asked; shift 5; export SLURM_NTASKS=1 SLURM_PROCID=0 '
        'SLURM_LOCALID=0; exec "$@"',
        "scontrol": '[[ $1 == show ]] && echo 127.0.0.1 || echo "$@" > requeued',
        "trainer": f"trap : USR1; sleep 0.1; kill -{number or 0} $PPID; sleep 0.1; exit {status}",
    }
    for name, body in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "n", "SLURM_JOB_NUM_NODES": "2"}
    job |= {"SLURM_GPUS_PER_NODE": "a100:8", "SLURM_CPUS_ON_NODE": "24", "PYTHON": "trainer"}
    environment = os.environ | job | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", ROOT / "recipes/slurm.sh"], env=environment, cwd=tmp_path)
    assert done.returncode == expected
    assert "--ntasks=16 --ntasks-per-node=8 --cpus-per-task=3" in (tmp_path / "asked").read_text()
    is_requeued = status == 75 and number != "TERM"
    assert [p.read_text() for p in tmp_path.glob("requeued")] == ["requeue 7\n"] * is_requeued
