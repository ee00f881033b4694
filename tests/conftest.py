import os

import pytest
import torch
from hypothesis import settings

from harp_dac.data.synthetic import write_collection

# Tests run side by side, and bit-identical results need equal thread counts.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def collection(tmp_path_factory):
    """Synthetic audio in train/ and val/."""
    folder = tmp_path_factory.mktemp("collection")
    write_collection(folder, 10, 44100)
    return folder
