"""What becomes of the config and the weights when a run begins with `init_from`."""

from pathlib import Path

import dac
import pytest
import torch
import yaml
from codecs_for_tests import lively_dac, saved
from helpers import BUSY, CPU, TINY, noise, tiny_config, tiny_dac, train_here

from harp_dac.coding.weights.loading import read_weights
from harp_dac.config.resolve import load_config
from harp_dac.support.errors import UserError
from harp_dac.training.session import train
from harp_dac.training.start import FineTune


def test_each_key_that_the_weights_override_is_announced(collection, tmp_path):
    tiny_dac(sample_rate=16000).save(tmp_path / "w.pth", package=False)
    keys = {"$include": ["conf/dac44k.yml"], **TINY, "num_iters": 1, "AudioDataset.duration": 0.1}
    keys |= {"train/AudioDataset.duration": 0.1, "val/AudioDataset.duration": 0.1}
    keys |= {"DAC.sample_rate": 48000, "DAC.n_codebooks": 4, "data": str(collection)}
    keys |= {"init_from": str(tmp_path / "w.pth"), "save_path": str(tmp_path / "run")}
    (tmp_path / "run.yml").write_text(yaml.safe_dump(keys))
    words = ["--args.load", str(tmp_path / "run.yml")]
    train(load_config(words), CPU)

    lines = (tmp_path / "run/log.txt").read_text().splitlines()
    announced = [line.partition("The weights override ")[2] for line in lines if "override" in line]
    assert sorted(announced) == [
        "DAC.n_codebooks: the config has 4, and the run uses 9. To keep only the first 4, start "
        "with the flag --DAC.n_codebooks 4.",
        "DAC.sample_rate: the config has 48000, and the run uses 16000.",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("widths", [4, [4, 4, 3, 3, 2, 2]])
def test_a_flag_for_fewer_codebooks_fine_tunes_the_first_ones(collection, tmp_path, widths):
    whole = tiny_dac(n_codebooks=6, codebook_dim=widths).eval()
    whole.save(tmp_path / "w.pth", package=False)
    keys = {"DAC.n_codebooks": 4, "freeze": ["encoder", "quantizer"], "data": collection}
    keys |= {"DAC.codebook_dim": 4 if widths == 4 else widths[:4]}
    keys |= {"init_from": tmp_path / "w.pth", "save_path": tmp_path / "run"}
    train_here(keys=keys, num_iters=1)
    train_here(keys=keys, num_iters=2, resume=True)

    tuned = dac.DAC.load(tmp_path / "run/latest/dac/weights.pth", strict=True).eval()
    assert torch.equal(tuned(noise())["codes"], whole(noise())["codes"][:, :4])
    assert "Keeping the first 4 of its 6 codebooks" in (tmp_path / "run/log.txt").read_text()


@pytest.fixture
def released(tmp_path, monkeypatch):
    """A model saved by stock DAC, where `dac.utils.download` keeps the 44 kHz one."""
    monkeypatch.setenv("HOME", str(tmp_path))
    path = tmp_path / ".cache/descript/dac/weights_44khz_8kbps_0.0.1.pth"
    path.parent.mkdir(parents=True)
    tiny_dac(seed=5, n_codebooks=6).save(path, package=False)
    return path


@pytest.mark.slow
def test_fine_tuning_a_released_model_warms_up_and_does_not_jump(released, collection, tmp_path):
    def tune(name, **keys):
        return train_here(
            "finetune44k",
            BUSY | {"GroupQuantizer.revive_below": 0} | keys,
            data=collection,
            save_path=tmp_path / name,
            num_iters=2,
            save_iters=[1],
        )

    start = dac.DAC.load(released).state_dict()
    warming = tune("a", disc_warmup=2)
    deaf = tune("b", **{"lambdas.adv/gen_loss": 0, "lambdas.adv/feat_loss": 0})
    listening = tune("c", disc_warmup=1)
    assert warming.groups.sizes == (2, 2, 1, 1)
    torch.testing.assert_close(
        warming.generator.state_dict(), deaf.generator.state_dict(), rtol=0, atol=0
    )
    assert not torch.equal(*(s.generator.decoder.model[0].bias for s in (listening, deaf)))
    assert warming.optimizer_d.scheduler.last_epoch == 2
    for name, tensor in read_weights(tmp_path / "a/1/dac/weights.pth").tensors.items():
        assert (tensor - start[name]).norm() <= 0.01 * start[name].norm() + 1e-3, name

    released.unlink()
    assert tune("a", resume=True).generator.n_codebooks == 6


def test_fine_tuning_refuses_what_it_cannot_load_whole(released, collection, tmp_path):
    def tune(source, **keys):
        train_here(keys=keys, data=collection, save_path=tmp_path / "run", init_from=source)

    with pytest.raises(UserError, match=r"--DAC\.n_codebooks is 9, but .* has 6"):
        tune(released, **{"DAC.n_codebooks": 9})
    with pytest.raises(UserError, match="Did you mean 44khz"):
        tune("44k")
    content = torch.load(released, weights_only=True)
    del content["state_dict"]["decoder.model.0.bias"]
    torch.save(content, released)
    with pytest.raises(UserError, match=r"decoder\.model\.0\.bias is missing"):
        tune(released)
    torch.save({"state_dict": UserError()}, released)
    with pytest.raises(UserError, match="not safe to load"):
        tune(released)


def test_weights_may_lie_at_the_root_of_the_file_system(tmp_path, monkeypatch):
    weights = read_weights(Path(saved(lively_dac(), tmp_path / "weights.pth")))
    monkeypatch.setattr("harp_dac.training.start.read_weights", lambda _: weights)
    assert FineTune(tiny_config(), Path("/weights.pth")).discriminator is None
