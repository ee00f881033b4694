"""Stock `.dac` files are cut to a lower tier, and never run as code."""

import os

import numpy as np
import pytest
import torch
from audiotools import AudioSignal
from converting import run
from helpers import noise, tiny_dac

from harp_dac.support.errors import UserError


@pytest.mark.parametrize("seconds", [0.2, 1.3], ids=["whole", "chunked"])
def test_a_cut_file_decodes_as_a_direct_encode(tmp_path, seconds):
    model = tiny_dac()
    stereo = AudioSignal(noise(2, int(48000 * seconds)).transpose(0, 1), 48000)
    model.compress(stereo, 0.5).save(tmp_path / "full.dac")
    model.compress(stereo, 0.5, n_quantizers=5).save(tmp_path / "direct.dac")
    run("cut", tmp_path / "full.dac", "--n_quantizers", 5, "--output", tmp_path / "cut.dac")
    cut = model.decompress(tmp_path / "cut.dac")
    direct = model.decompress(tmp_path / "direct.dac")
    assert torch.equal(cut.audio_data, direct.audio_data)
    with pytest.raises(UserError, match="holds 5 codebooks"):
        run("cut", tmp_path / "cut.dac", "--n_quantizers", 7, "--output", tmp_path / "more")


def test_a_dac_file_cannot_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with (tmp_path / "a.dac").open("wb") as file:
        np.save(file, {"codes": Trap()})
    (tmp_path / "b.dac").write_bytes(b"\x93NUMPY")
    for name, message in [("a.dac", "asks to run posix.mkdir"), ("b.dac", "damaged")]:
        with pytest.raises(UserError, match=message):
            run("cut", tmp_path / name, "--n_quantizers", 3, "--output", tmp_path / "out")
    assert not (tmp_path / "ran").exists()
