"""The tutorial's commands, read from its page, work at a small size."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from helpers import ROOT
from seanets import mimi
from speech import SENTENCES, spoken, write
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer
from tensorboard.program import TensorBoard

from harp_dac.__main__ import main as harp_dac
from harp_dac.config.resolve import load_config

PAGE = (ROOT / "docs/tutorial.md").read_text()

# These flags are added to each command of the page. test_session.py tests the round trip.
SHRINK = {
    "train": "--DAC.encoder_rates 2 4 8 --DAC.decoder_rates 8 4 2 --DAC.encoder_dim 4 "
    "--DAC.decoder_dim 32 --DAC.codebook_size 16 --synthetic_clips 5 --init_clips 4 --num_iters 2 "
    "--batch_size 4 --AudioDataset.duration 0.1 --val_idx 0 --num_workers 0 --roundtrip false "
    "--device cpu",
    "evaluate": "--examples 0 --device cpu",
    "analyze": "--examples 0 --tones 2 --device cpu",
}


def commands_of_the_page():
    blocks = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)
    lines = "".join(blocks).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True) for line in lines]


def command_behind(make):
    """Run `make` with a Python that only prints its arguments, to save starting a real one."""
    python = Path(".venv/bin/python")
    python.parent.mkdir(parents=True, exist_ok=True)
    python.write_text('#!/bin/sh\necho python "$@"\n')
    python.chmod(0o755)
    options = ["--silent", "--file", ROOT / "Makefile", "--old-file", ".venv/.installed"]
    return subprocess.check_output([*make, *options], text=True).split()


def scalars_shown_by(command):
    """Return each run's scalar tags, as found in the folder that TensorBoard is given."""
    tensorboard = TensorBoard()
    tensorboard.configure(command)
    runs = EventMultiplexer().AddRunsFromDirectory(tensorboard.flags.logdir).Reload().Runs()
    return {run: tags["scalars"] for run, tags in runs.items()}


@pytest.mark.slow
def test_the_tutorials_commands_compare_two_recipes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("harp_dac.data.synthetic.SECONDS", 0.5)
    mimi().save_pretrained("kyutai/mimi")  # A folder comes before the Hub.
    write(tmp_path / "speech/a.wav", spoken(SENTENCES[1]))
    scalars = {}
    for words in commands_of_the_page():
        if words[0] == "make":
            words = command_behind(words)
        if words[0] == "source":
            assert words == ["source", ".venv/bin/activate"]
        elif words[0] == "tensorboard":
            scalars = scalars_shown_by(words)
        else:
            assert words[:2] == ["python", "-m"]
            name = words[2].removeprefix("harp_dac.")
            assert not harp_dac([name, *words[3:], *SHRINK[name].split()])

    assert scalars.keys() == {"demo/logs", "demo-dac/logs"}
    tags_on_the_page = set(re.findall(r"`([\w/]+/(?:val|train))`", PAGE))
    assert tags_on_the_page
    for tags in scalars.values():
        assert tags_on_the_page <= set(tags)

    (report,) = map(Path, set(re.findall(r"`(\S+/report\.html)`", PAGE)))
    assert "Frequency order</h2>" in report.read_text()
    assert "Opus" in Path("runs/mimi/report.html").read_text()
    summary = json.loads(report.with_name("summary.json").read_text())
    scored = [(row["system"], row["tier"]) for row in summary["domains"]["all"]["scores"]]
    assert scored == [(system, tier) for system in ("dac", "harp") for tier in (1, 2, 3, 4)]


def test_the_demos_baseline_has_plain_dacs_dropout_and_losses(tmp_path):
    (tmp_path / "plain.yml").write_text("$include: [conf/dac44k.yml, conf/narrow.yml]")
    plain = load_config(["--args.load", str(tmp_path / "plain.yml")]).values
    baseline = load_config(["--args.load", "conf/demo-dac.yml"]).values
    for key in ("GroupQuantizer.dropout", "DAC.quantizer_dropout"):
        assert baseline[key] == plain[key]
    assert baseline["lambdas"] == plain["lambdas"] | {"band/loss": 0}
