"""recipes/finetune.sh, on miniature data."""

import json
import os
import subprocess
import sys

import pytest
from helpers import ROOT, flags, tiny_dac


@pytest.mark.slow
def test_the_fine_tune_recipe_compares_before_and_after(tmp_path, collection):
    tiny_dac(sample_rate=16000).save(tmp_path / "w.pth", package=False)
    shrink = flags(num_iters=1, keys={"AudioDataset.duration": 0.1})[2:]
    words = [
        ROOT / "recipes/finetune.sh",
        tmp_path / "w.pth",
        collection,
        tmp_path / "my run",
        *shrink,
    ]
    subprocess.run(words, check=True, env=os.environ | {"PYTHON": sys.executable})
    summary = json.loads((tmp_path / "my run/evaluation/summary.json").read_text())
    assert [system["name"] for system in summary["systems"]] == ["before", "after"]


@pytest.mark.slow
def test_the_recipe_does_not_score_a_run_that_was_stopped(collection, tmp_path):
    tiny_dac().save(tmp_path / "w.pth", package=False)
    (tmp_path / "stopping.py").write_text(
        "import os, signal\n"
        "from harp_dac import register_callback\n"
        "@register_callback('stop')\n"
        "class Stop:\n"
        "    def on_log(self, step, values):\n"
        "        os.kill(os.getpid(), signal.SIGTERM)\n"
    )
    own = ["--imports", tmp_path / "stopping.py", "--callbacks", "stop", *flags(num_iters=9)[2:]]
    done = subprocess.run(
        [ROOT / "recipes/finetune.sh", tmp_path / "w.pth", collection, tmp_path / "run", *own],
        env=os.environ | {"PYTHON": sys.executable},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 75 and "Stopped by a signal" in done.stdout
    assert not (tmp_path / "run/evaluation").exists()
