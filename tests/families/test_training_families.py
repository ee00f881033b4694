"""Our trainer with Mimi, EnCodec and a user's adapter."""

import re

import numpy as np
import pytest
import torch
import transformers
import yaml
from helpers import ROOT, TINY, assert_identical_checkpoints, run
from seanets import assert_close, encodec, mimi, own_codes, own_decode, sound

import harp_dac
from harp_dac import Tokenizer, UserError, convert, train
from harp_dac.coding.weights.loading import find_weights, read_weights

KEYS = {name: value for name, value in TINY.items() if not name.startswith("DAC.")}
KEYS |= {"train/AudioDataset.duration": 0.15, "val/AudioDataset.duration": 0.15}
del KEYS["AudioDataset.duration"]


def words(recipe, **keys):
    flags = [word for name, value in (KEYS | keys).items() for word in (f"--{name}", str(value))]
    return ["--args.load", f"conf/{recipe}.yml", *flags]


@pytest.mark.slow
@pytest.mark.parametrize("build", [mimi, encodec])
def test_a_run_resumes_exactly_and_its_export_is_the_librarys(build, collection, here):
    model = build()
    model.save_pretrained("start")
    (here / "start/README.md").write_text("---\nlicense: mit\n---\nMade by the Example Lab.")
    keys = {"init_from": "start", "data": collection, "disc_warmup": 1, "weight_average": 0.5}
    keys |= {"val_idx": [0], "sample_freq": 4}
    train.main(words("harp44k", **keys, save_path="whole"))
    train.main(words("harp44k", **keys | {"num_iters": 2}, save_path="parts"))
    train.main("--resume parts --num_iters 4".split())
    assert_identical_checkpoints(here / "whole/latest", here / "parts/latest")

    convert.main("export whole --transformers --output export".split())
    tuned, problems = type(model).from_pretrained("export", output_loading_info=True)
    assert not any(problems.values())
    for part in ("encoder", "decoder"):
        pairs = zip(*(getattr(own, part).parameters() for own in (model, tuned)), strict=True)
        assert not any(torch.equal(*pair) for pair in pairs)
    codec = Tokenizer("whole", "cpu")
    codes = codec.encode(sound(900)).codes[0]
    np.testing.assert_array_equal(codes, own_codes(tuned, sound(900)))
    assert_close(codec.decode(codes)[0], own_decode(tuned, codes))
    assert Tokenizer("export", "cpu").fingerprint == codec.fingerprint
    card = (here / "export/README.md").read_text()
    assert yaml.safe_load(card.split("---")[1])["license"] == "mit"
    assert "the Example Lab" in card and "fine-tuned" in card and "DAC.encoder_dim" not in card
    assert isinstance(
        transformers.AutoFeatureExtractor.from_pretrained("export").sampling_rate, int
    )


@pytest.mark.slow
def test_two_processes_train_mimis_decoder_as_one_does_and_keep_its_tokens(collection, here):
    mimi().save_pretrained("start")
    keys = {"init_from": "start", "data": collection, "AdamW.eps": 1.0, "AdamW.lr": 1e-3}
    keys |= {"num_iters": 2, "lambdas.band/loss": 5}
    train.main(words("finetune-mimi", **keys, save_path="one"))
    run("harp_dac.train", *words("finetune-mimi", **keys, save_path="two", nproc=2))
    start, one, two = (read_weights(find_weights(name)).tensors for name in ("start", "one", "two"))
    moved = torch.cat([(one[name] - start[name]).flatten() for name in start])
    apart = torch.cat([(one[name] - two[name]).flatten() for name in start])
    assert apart.norm() < 0.01 * moved.norm()
    before, after = (Tokenizer(name, "cpu") for name in ("start", "two"))
    assert before.fingerprint == after.fingerprint
    np.testing.assert_array_equal(*(own.encode(sound(900)).codes for own in (before, after)))


def test_keys_that_only_a_dac_has_are_refused(collection, here):
    mimi().save_pretrained("start")
    for keys, message in [
        ({"DAC.decoder_dim": 32}, "--DAC.decoder_dim does not apply"),
        ({"causal": ["decoder"]}, "causal: the layers of architecture mimi"),
        ({"GroupQuantizer.revive_below": 0.1}, "apply only to a DAC"),
        ({"init_from": "null", "architecture": "mimi"}, "only fine-tuned"),
    ]:
        with pytest.raises(UserError, match=message):
            keys = {"init_from": "start", "data": collection, "save_path": "run"} | keys
            train.main(words("harp44k", **keys))


def documented_adapter():
    """Run the examples of docs/codecs.md, which register the architecture `mine`."""
    names = {"torch": torch, "harp_dac": harp_dac, "__name__": "documented"}
    text = (ROOT / "docs/codecs.md").read_text().partition("## Your own codec")[2]
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    return names


@pytest.mark.slow
@pytest.mark.usefixtures("own_code")
def test_the_documented_adapter_trains_resumes_and_codes(collection, here):
    documented_adapter()
    keys = {"architecture": "mine", "data": collection, "grad_accum": 2}
    train.main(words("harp44k", **keys, save_path="whole"))
    train.main(words("harp44k", **keys | {"num_iters": 2}, save_path="parts"))
    train.main("--resume parts --num_iters 4".split())
    assert_identical_checkpoints(here / "whole/latest", here / "parts/latest")

    model = read_weights(find_weights("whole")).build()
    audio = sound(5000)
    with torch.no_grad():
        padded = torch.tensor(np.pad(audio, (0, -len(audio) % model.hop_length)))[None, None]
        z, codes, _ = model.rvq(model.encoder(padded).mT)
        expected = model.synthesis(z.mT)[0, :, :5000].numpy()
    codec = Tokenizer("whole", "cpu", chunk_seconds=0.1)
    tokens = codec.encode(audio, keep_level=True)
    np.testing.assert_array_equal(tokens.codes, codes.mT)
    assert_close(codec.decode(tokens), expected)
    assert codec.groups.sample_rate == 16000


@pytest.mark.usefixtures("own_code")
def test_an_adapter_that_the_commands_cannot_use_is_told_why():
    build = documented_adapter()["mine"]
    wrong, sizeless = build(), build()
    for layer in wrong.rvq.layers:
        layer._codebook.embed.normal_()
    wrong.embed = lambda codes: type(wrong).embed(wrong, codes[:, :1])
    del sizeless.codebook_size
    for model, message in [(wrong, "embed of 4 stage"), (sizeless, "needs a codebook_size")]:
        with pytest.raises(UserError, match=message):
            Tokenizer(model, "cpu")
