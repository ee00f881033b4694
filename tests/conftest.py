import os
import sys

import pytest
import torch
from argbind.argbind import PARSE_FUNCS
from hypothesis import settings

from harp_dac.data.synthetic import write_collection
from harp_dac.plugins.registry import REGISTRIES
from harp_dac.support import errors

# Tests run side by side, and bit-identical results need equal thread counts.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
torch.backends.cudnn.allow_tf32 = False  # for the references, on a GPU

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    phases=["explicit", "generate"],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    os.environ["HARP_DAC_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def one_thread():
    """Go back to one thread, since a test that calls the ViSQOL package leaves torch with more."""
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def collection(tmp_path_factory):
    """Synthetic audio in train/ and val/."""
    folder = tmp_path_factory.mktemp("collection")
    write_collection(folder, 10, 44100)
    return folder


@pytest.fixture
def here(tmp_path, monkeypatch):
    """Work in the test's own folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def own_code(monkeypatch):
    """Forget whatever a test registers, binds or imports as a user's code."""
    for registry in REGISTRIES:
        monkeypatch.setattr(registry, "_parts", dict(registry))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(errors, "_USERS_MODULES", set())
    bound = dict(PARSE_FUNCS)
    yield
    for name in errors._USERS_MODULES:
        if not name.startswith("test_"):
            sys.modules.pop(name, None)
    for name in PARSE_FUNCS.keys() - bound.keys():
        del PARSE_FUNCS[name]
