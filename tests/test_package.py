"""The package as a whole: its command, its imports and its documented example."""

import ast
import configparser
import re
import subprocess
import sys

import pytest
from helpers import ROOT

import harp_dac
from harp_dac.__main__ import COMMANDS, main
from harp_dac.support.errors import UserError

# A folder or a top-level module may import those on earlier lines.
PLUG_IN = [
    "support kernels",
    "kernels.snake",
    "kernels.training",
    "kernels.inference",
    "families",
    "method",
    "protocols",
    "plugins",
    "variants",
    "harp_loss",
    "wrapping",
]
TOOLKIT = [
    "init report data.audio",
    "data.sources.readers",
    "data.sources",
    "data coding.weights coding.formats",
    "coding config evaluation.matching",
    "coding.corpus reshaping evaluation.metrics training.distributed",
    "evaluation.systems training.step",
    "evaluation.results training.run",
    "evaluation training",
    "tools.benchmark tools.listening tools.study",
    "tools.checking tools",
    " ".join([*COMMANDS, "__main__", "__init__"]),
]


@pytest.mark.parametrize("words", [[], *([name] for name in COMMANDS)], ids=str)
def test_help_answers_without_importing_torch(words):
    command = [sys.executable, "-X", "importtime", "-m", "harp_dac", *words, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "usage: " in done.stdout and "torch" not in done.stderr


def test_an_unknown_command_gets_a_suggestion():
    with pytest.raises(UserError, match="Did you mean analyze"):
        main(["analyse"])


def part_of(path):
    """The folder of a source file, or its own name if it lies at the top."""
    *folders, name = path.relative_to(ROOT / "harp_dac").with_suffix("").parts
    return ".".join(folders) or name


def file_of(module):
    path = ROOT.joinpath(*module.split("."))
    return path / "__init__.py" if (path / "__init__.py").exists() else path.with_suffix(".py")


def test_imports_point_one_way_even_for_annotations():
    level = {part: index for index, line in enumerate(PLUG_IN + TOOLKIT) for part in line.split()}
    for path in (ROOT / "harp_dac").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("harp_dac"):
                source = file_of(node.module)
                used, part = part_of(source), part_of(path)
                assert used == part or level[used] < level[part], (path, used)


def test_an_underscore_means_that_a_name_is_used_in_one_file():
    for path in [*ROOT.glob("harp_dac/**/*.py"), *ROOT.glob("recipes/*.py")]:
        assert not re.match("_[a-z]", path.name)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("harp_dac"):
                assert not any(re.match("_[^_]", alias.name) for alias in node.names), path


def test_no_folder_holds_more_than_a_dozen_modules():
    for package in ROOT.glob("harp_dac/**/__init__.py"):
        assert len(list(package.parent.glob("[!_]*.py"))) <= 12, package.parent


def test_using_the_loss_loads_nothing_of_the_toolkit():
    program = (
        "import sys, dac, torch\n"
        "from harp_dac import GroupQuantizer, Harp, HarpLoss, StageGroups\n"
        "model, audio = dac.DAC(2, [8, 8], 8, 16, [8, 8]), torch.randn(2, 1, 1280)\n"
        "quantized = GroupQuantizer(model.quantizer)(model.encoder(audio))\n"
        "HarpLoss(StageGroups.for_model(model))(model.decoder, quantized, audio).loss.backward()\n"
        "Harp(model, fast_layers=True)(audio)['band/loss'].backward()\n"
        "print(*(name.split('.')[1] for name in sys.modules if name.startswith('harp_dac.')))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    plug_in = {part.partition(".")[0] for part in " ".join(PLUG_IN).split()}
    assert set(done.stdout.split()) == plug_in, done.stderr


def test_every_package_is_shipped():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    found = {
        ".".join(p.parent.relative_to(ROOT).parts) for p in ROOT.glob("harp_dac/**/__init__.py")
    }
    assert set(setup["options"]["packages"].split()) == found | {"harp_dac.conf"}


def test_links_in_the_docs_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


def test_the_api_reference_has_everything_that_the_package_exports():
    entries = re.findall(r"^::: harp_dac\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert set(entries) - {"protocols"} == set(harp_dac.__all__)
    assert all(getattr(harp_dac, name) for name in harp_dac.__all__)
