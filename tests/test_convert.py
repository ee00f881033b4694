"""Every output of `convert` is whole or absent, and replaces nothing."""

import errno
import os
import resource
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
import soundfile
from codecs_for_tests import call, lively_dac, saved, white
from converting import run

from harp_dac import TokenDataset, UserError, encode
from harp_dac.support import outputs

COMMANDS = [
    "import w.pth",
    "reshape w.pth --sample_rate 8000",
    "export w.pth",
    "export w.pth --transformers",
    "export w.pth --safetensors",
    "export w.pth --onnx",
    "export w.pth --transformers_js",
    "cut tokens --n_quantizers 1",
]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    (folder / "audio").mkdir()
    for index in range(12):
        soundfile.write(folder / f"audio/{index}.wav", white(500), 44100)
    weights = saved(lively_dac(n_codebooks=2), folder / "w.pth")
    call(encode, folder / "audio", weights, folder / "tokens")
    return folder


@pytest.fixture(autouse=True)
def inputs(sources, here):
    shutil.copytree(sources, here, dirs_exist_ok=True)


def files(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@contextmanager
def largest_file(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_full_disk_is_named_and_leaves_nothing_in_the_way(command):
    words, before = [*command.split(), "--output", "new/out"], files()
    with pytest.raises(OSError) as caught, largest_file(2000):
        run(*words)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, "new/out")
    assert files() == before
    run(*words)
    after = files()
    with pytest.raises(UserError, match="exists"):
        run(*words)
    assert files() == after


@pytest.mark.parametrize(
    ("command", "taken"), [*((c, "out") for c in COMMANDS[:2]), ("export w.pth", "out/weights.pth")]
)
def test_a_file_that_appears_meanwhile_is_kept(command, taken, monkeypatch):
    replace = os.replace

    def overtaken(source, target):
        Path(taken).parent.mkdir(exist_ok=True)
        Path(taken).write_text("theirs")
        replace(source, target)

    monkeypatch.setattr(os, "replace", overtaken)
    with pytest.raises(UserError, match=f"{taken} exists"):
        run(*command.split(), "--output", "out")
    assert Path(taken).read_text() == "theirs" and not Path("out/README.md").exists()


@pytest.mark.parametrize("command", ["export w.pth --transformers", "cut tokens --n_quantizers 1"])
def test_a_command_that_was_killed_while_it_filled_a_folder_can_be_repeated(command):
    run(*command.split(), "--output", "out")
    whole = files("out")
    for path in sorted(whole)[3:]:
        path.unlink()
    run(*command.split(), "--output", "out")
    assert files("out") == whole


def test_a_cut_adds_to_a_folder_and_its_index():
    for name in "0", "1":
        run("cut", f"tokens/{name}.wav.hdac", "--n_quantizers", 1, "--output", "out")
    assert len(Path("out/index.jsonl").read_text().splitlines()) == len(TokenDataset("out")) == 2


def test_an_interruption_takes_back_what_a_folder_has_gained(monkeypatch):
    Path("out").mkdir()
    Path("out/mine").write_text("mine")
    before, name_file = files(), outputs._name_new_file

    def interrupted(partial, path):
        if path.name == "weights.pth":
            raise KeyboardInterrupt
        name_file(partial, path)

    monkeypatch.setattr(outputs, "_name_new_file", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run("export", "w.pth", "--output", "out")
    assert files() == before
