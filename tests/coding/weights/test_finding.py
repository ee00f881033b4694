"""Reading a DAC from checkpoints as people have them, against the model that was saved."""

import argparse
import json
from pathlib import Path

import dac
import pytest
import safetensors.torch
import torch
import transformers
from codecs_for_tests import ODD, lively_dac, saved, stock, white
from converting import run
from hypothesis import given, settings
from hypothesis import strategies as st

from harp_dac import Harp, Tokenizer, UserError
from harp_dac.coding.weights.loading import read_weights

AUDIO = white(1500)


def under(prefix, state):
    return {prefix + name: tensor for name, tensor in state.items()}


def folded(model):
    state = model.state_dict()
    weights = {
        name[:-2]: torch._weight_norm(v, state[name[:-1] + "g"], 0)
        for name, v in state.items()
        if name.endswith("_v")
    }
    return weights | {name: x for name, x in state.items() if not name.endswith(("_g", "_v"))}


def parametrized(model):
    def renamed(name):
        name = name.replace("weight_g", "parametrizations.weight.original0")
        return name.replace("weight_v", "parametrizations.weight.original1")

    return {renamed(name): tensor for name, tensor in model.state_dict().items()}


def assert_is_the_model(source, model):
    codec = Tokenizer(source, "cpu")
    assert codec.groups.sample_rate == model.sample_rate
    codes, audio = stock(model, AUDIO)
    assert (codec.encode(AUDIO, keep_level=True).codes[0] == codes).all()
    torch.testing.assert_close(codec.decode(codes)[0, : len(audio)], audio, rtol=0, atol=1e-5)


STATES = {
    "ddp": lambda model: under("module.", model.state_dict()),
    "compiled": lambda model: under("_orig_mod.", model.state_dict()),
    "decoder compiled": lambda model: {
        name.replace("decoder.", "decoder._orig_mod."): x for name, x in model.state_dict().items()
    },
    "folded": folded,
    "parametrized": parametrized,
    "harp": lambda model: Harp(model).state_dict(),
}
OTHER = {"discriminator.conv.weight": torch.ones(1, 1, 1)}
LAYOUTS = {
    "stock": lambda state, stock: stock | {"state_dict": state},
    "lightning": lambda state, _: {
        "state_dict": under("generator.", state) | OTHER,
        "hyper_parameters": {"sample_rate": 16000},
    },
    "own dict": lambda state, _: {
        "nets": {"codec": state | OTHER, "critic": OTHER},
        "metadata": {"epoch": 3},
        "args": argparse.Namespace(sampling_rate=16000.0, data=Path("audio")),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", STATES)
def test_any_form_of_the_tensors_is_read_in_any_layout(form, layout, tmp_path):
    model = lively_dac(**ODD)
    content = torch.load(saved(model, tmp_path / "stock.pth"))
    torch.save(LAYOUTS[layout](STATES[form](model), content), tmp_path / "a.ckpt")
    before = torch.serialization.get_safe_globals()
    assert_is_the_model(tmp_path / "a.ckpt", model)
    assert set(torch.serialization.get_safe_globals()) == set(before)


@settings(max_examples=8)
@given(
    rates=st.lists(st.integers(2, 5), min_size=1, max_size=3),
    widths=st.lists(st.integers(1, 5), min_size=1, max_size=11),
    latent_dim=st.integers(1, 9),
)
def test_the_architecture_follows_from_the_shapes(tmp_path_factory, rates, widths, latent_dim):
    model = dac.DAC(3, rates, latent_dim, 24, rates, len(widths), 7, widths)
    path = tmp_path_factory.mktemp("bare") / "bare.pth"
    torch.save(model.state_dict(), path)
    built = read_weights(path, sample_rate=8000).build()
    assert str(built) == str(model) and built.sample_rate == 8000


def test_the_sample_rate_is_never_guessed(tmp_path):
    model = lively_dac(sample_rate=24000)
    torch.save(model.state_dict(), tmp_path / "bare.pth")
    safetensors.torch.save_file(model.state_dict(), tmp_path / "bare.safetensors")
    rates = {"asr": {"sample_rate": 16000}, "data": {"sample_rate": 24000}}
    torch.save({"model": model.state_dict(), **rates}, tmp_path / "two.pth")
    for name in ("bare.pth", "bare.safetensors", "two.pth"):
        with pytest.raises(UserError, match=f"{name}: it records .*convert import .*--sample_rate"):
            Tokenizer(tmp_path / name, "cpu")
        output = tmp_path / f"{name}.out"
        run("import", tmp_path / name, "--sample_rate", 24000, "--output", output)
        assert_is_the_model(output, model)
        torch.testing.assert_close(
            dac.DAC.load(output, strict=True).state_dict(), model.state_dict()
        )
    with pytest.raises(UserError, match=r"records 24000\. To change"):
        run("import", output, "--sample_rate", 16000, "--output", tmp_path / "never.pth")


@pytest.mark.parametrize(
    ("prefix", "records", "config", "rate"),
    [
        ("codec.", {"hparams": {"speaker_encoder": {"sample_rate": 16000}}}, None, None),
        ("codec.", {"hparams": {"model": {"sample_rate": 16000}}}, None, None),
        ("codec.", {"codec_config": {"sample_rate": 8000}, "sample_rate": 16000}, None, 8000),
        ("codec.", {"codec": {"teacher": {"sample_rate": 16000}}}, None, None),
        ("codec.", {"teacher": {"dac": {"sample_rate": 16000}}}, None, None),
        ("tts.codec.", {"tts": {"sample_rate": 16000}, "data": {"sample_rate": 8000}}, None, None),
        ("model.", {"hparams": {"model": {"init_args": {"sample_rate": 8000}}}}, None, 8000),
        ("", {"cfg": {"model": {"sample_rate": 8000}}}, None, 8000),
        ("codec.", {}, {"model_type": "tts", "sampling_rate": 16000}, None),
        ("codec.", {}, {"model_type": "tts", "codec_config": {"sampling_rate": 8000}}, 8000),
        ("model.", {}, {"model_type": "dac", "sampling_rate": 8000}, 8000),
    ],
)
def test_only_the_dacs_own_sample_rate_counts(tmp_path, prefix, records, config, rate):
    path = tmp_path / "pytorch_model.bin"
    torch.save({"state_dict": under(prefix, lively_dac().state_dict()), **records}, path)
    if config:
        (tmp_path / "config.json").write_text(json.dumps(config))
    if rate:
        assert read_weights(path).kwargs["sample_rate"] == rate
    else:
        with pytest.raises(UserError, match=r"16000.*--sample_rate HZ"):
            read_weights(path)


@pytest.mark.parametrize("rate", [44, 99999999])
def test_an_impossible_sample_rate_is_refused_from_a_flag_or_a_file(tmp_path, rate):
    state = lively_dac().state_dict()
    torch.save(state, tmp_path / "bare.pth")
    torch.save({"model": state, "sample_rate": rate}, tmp_path / "own.pth")
    for name, words in ("bare.pth", ["--sample_rate", rate]), ("own.pth", []):
        with pytest.raises(UserError, match=f"rate must lie between 1000 and .*got {rate}"):
            run("import", tmp_path / name, *words, "--output", tmp_path / "w.pth")


@pytest.mark.parametrize("route", ["torch", "safetensors", "beside its codec", "Trainer"])
def test_a_harps_checkpoint_has_its_groups_and_sample_rate(route, tmp_path):
    model = lively_dac(sample_rate=24000)
    harp, path = Harp(model, sizes=[2, 7]), tmp_path / "model.safetensors"
    if route == "safetensors":
        safetensors.torch.save_file(harp.state_dict(), path)
    elif route == "Trainer":
        arguments = transformers.TrainingArguments(tmp_path, use_cpu=True, report_to=[])
        transformers.Trainer(harp, arguments).save_model(path := tmp_path)
    else:
        held = {"harp": harp} if route == "torch" else {"codec": model, "harp": harp}
        content = {"state_dict": torch.nn.ModuleDict(held).state_dict()}
        torch.save(content | {"hparams": {"sample_rate": 16000}}, path := tmp_path / "last.ckpt")
    assert_is_the_model(path, model)
    run("import", path, "--output", tmp_path / "w.pth")
    for source in path, tmp_path / "w.pth":
        assert Tokenizer(source, "cpu").groups.tiers == (2, 9)


def test_a_harps_state_in_half_precision_keeps_its_groups_and_gives_no_rounded_rate(tmp_path):
    state = Harp(lively_dac(), sizes=[2, 7]).state_dict()
    torch.save({name: tensor.half() for name, tensor in state.items()}, tmp_path / "half.pth")
    with pytest.raises(UserError, match="records no sample rate"):
        read_weights(tmp_path / "half.pth")
    weights = read_weights(tmp_path / "half.pth", sample_rate=44100)
    assert weights.tiers() == (2, 9)
    assert {tensor.dtype for tensor in weights.tensors.values()} == {torch.float32}


def bytes_read():
    return int(Path("/proc/self/io").read_text().split()[1])


def test_only_the_dac_of_a_checkpoint_is_read_and_its_file_is_then_let_go(tmp_path):
    state, path = lively_dac().state_dict(), tmp_path / "a.ckpt"
    torch.save({"model": state, "sample_rate": 8000, "optimizer": torch.ones(10**6)}, path)
    read_weights(path)  # The first call may import modules.
    before = bytes_read()
    weights = read_weights(path)
    assert 0 < bytes_read() - before < 10**6
    with path.open("r+b") as file:
        file.write(bytes(path.stat().st_size))
    torch.testing.assert_close(weights.tensors, dict(state), rtol=0, atol=0)


def test_two_dacs_need_a_choice(tmp_path):
    models = {"model": lively_dac(), "ema.model": lively_dac(1)}
    content = {name: model.state_dict() for name, model in models.items()}
    torch.save(content | {"sample_rate": 44100}, tmp_path / "both.pth")
    with pytest.raises(UserError, match=r"several DACs: model, ema\.model\..*--name"):
        Tokenizer(tmp_path / "both.pth", "cpu")
    with pytest.raises(UserError, match="must choose one of"):
        run("import", tmp_path / "both.pth", "--name", "best", "--output", tmp_path / "best.pth")
    for name, prefix in (("model", "model"), ("ema", "ema.model")):
        run("import", tmp_path / "both.pth", "--name", name, "--output", tmp_path / name)
        assert_is_the_model(tmp_path / name, models[prefix])


@pytest.mark.parametrize("keys", ["stock", "transformers"])
def test_the_codec_of_a_whole_tts_model_is_read_at_its_own_rate(keys, tmp_path):
    model = lively_dac(sample_rate=24000)
    state = under("model.", parametrized(model))
    if keys == "transformers":
        source = saved(model, tmp_path / "w.pth")
        run("export", source, "--transformers", "--output", tmp_path / "hf")
        state = transformers.DacModel.from_pretrained(tmp_path / "hf").state_dict()
    (folder := tmp_path / "tts").mkdir()
    tensors = under("audio_encoder.", state) | {"decoder.model.0.weight": torch.ones(2, 2, 2)}
    safetensors.torch.save_file(tensors, folder / "model.safetensors")
    config = {"model_type": "parler_tts", "audio_encoder": {"sampling_rate": 24000}}
    (folder / "config.json").write_text(json.dumps(config | {"speaker": {"sampling_rate": 16000}}))
    assert_is_the_model(folder, model)


def test_what_holds_no_readable_dac_is_named_for_what_it_is(tmp_path):
    model = lively_dac()
    model.save(tmp_path / "package.pth", package=True)
    looped = {"model": OTHER}
    looped["self"] = looped
    torch.save(looped, tmp_path / "other.pth")
    torch.save(under("quantizer.", model.quantizer.state_dict()), tmp_path / "part.pth")
    for name, message in [
        ("package.pth", "torch.package, which holds code"),
        ("other.pth", "not a DAC's weights"),
        ("part.pth", "encoder.block.1.block.4.weight_v is missing"),
    ]:
        with pytest.raises(UserError, match=message):
            Tokenizer(tmp_path / name, "cpu")


def test_a_safetensors_export_has_stock_keys_and_keeps_its_tokens(tmp_path):
    model = lively_dac(**ODD)
    source = saved(model, tmp_path / "w.pth")
    run("export", source, "--safetensors", "--output", tmp_path / "out")
    exported = safetensors.torch.load_file(tmp_path / "out/model.safetensors")
    torch.testing.assert_close(exported, dict(model.state_dict()), rtol=0, atol=0)
    assert_is_the_model(tmp_path / "out", model)
    assert Tokenizer(tmp_path / "out", "cpu").fingerprint == Tokenizer(source, "cpu").fingerprint


@pytest.mark.parametrize("name", ["decoder_dim", "n_codebooks", "codebook_size"])
def test_huge_sizes_are_refused_without_building_a_model(tmp_path, monkeypatch, name):
    content = torch.load(saved(lively_dac(), tmp_path / "w.pth"), weights_only=True)
    content["metadata"]["kwargs"][name] = 10**12
    torch.save(content, tmp_path / "w.pth")
    monkeypatch.setattr("harp_dac.coding.weights.loading.build_codec", None)
    with pytest.raises(UserError, match=f"{name} is said to be 1000000000000, but the tensors"):
        Tokenizer(tmp_path / "w.pth")


def test_a_config_that_is_nested_without_end_is_named(tmp_path):
    safetensors.torch.save_file(OTHER, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text("[" * 10**6)
    with pytest.raises(UserError, match=r"config\.json: its JSON is nested too deeply"):
        Tokenizer(tmp_path)
