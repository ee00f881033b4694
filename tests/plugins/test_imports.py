"""Importing a user's code: only when asked, under a name of its own, and with tracebacks."""

import os
import subprocess
import sys

import pytest
import torch
from helpers import command, train_here

from harp_dac.config.resolve import load_config
from harp_dac.support.errors import UserError

pytestmark = pytest.mark.usefixtures("own_code")


@pytest.mark.slow
def test_a_strangers_checkpoint_never_imports_what_it_names(collection, tmp_path, monkeypatch):
    (tmp_path / "mark.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    train_here(data=collection, save_path=tmp_path, num_iters=1, imports=tmp_path / "mark.py")
    (tmp_path / "ran").unlink()
    del sys.modules["mark"]
    train_here(data=collection, save_path=tmp_path / "tuned", num_iters=1, init_from=tmp_path)
    monkeypatch.setenv("HARP_DAC_CACHE", str(tmp_path / "another user"))
    with pytest.raises(UserError, match="Name it with --imports"):
        train_here(data=collection, save_path=tmp_path, num_iters=2, resume=True)
    assert not (tmp_path / "ran").exists()


def test_files_of_one_name_and_a_file_named_like_a_library_stay_apart(tmp_path):
    files = [tmp_path / "a/parts.py", tmp_path / "b/parts.py", tmp_path / "torch.py"]
    for index, file in enumerate(files):
        file.parent.mkdir(exist_ok=True)
        file.write_text(f"import harp_dac\nharp_dac.register_loss('n{index}')(lambda: None)")
    config = load_config(["--imports", *map(str, files), "--lambdas", "n0=1 n1=1 n2=1"])
    assert config.run.imports == list(map(str, files)) and sys.modules["torch"] is torch


@pytest.mark.slow
def test_tracebacks_are_for_a_users_code_and_for_debugging(tmp_path):
    def stderr(*words, debug="0"):
        environment = os.environ | {"HARP_DAC_DEBUG": debug}
        done = subprocess.run(
            command("harp_dac.train", *words), capture_output=True, text=True, env=environment
        )
        assert done.returncode == 1
        return done.stderr

    (tmp_path / "mine.py").write_text("x = 1\nopen('teacher.pth')")
    assert 'mine.py", line 2' in stderr("--imports", tmp_path / "mine.py")
    assert stderr("--imports", "absent.py").count("\n") == 1
    assert "in import_code" in stderr("--imports", "absent.py", debug="1")
