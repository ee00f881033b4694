"""What each release offered and stored still works."""

import functools
import inspect
import json
import pickle
import tarfile
from importlib import import_module
from unittest import mock

import numpy as np
import pytest
import soundfile
import torch
from helpers import ROOT, noise, tiny_state, train_here
from interface import defaults_of, flags_of, key_defaults

from harp_dac import Tokenizer, UserError, decode, encode, evaluate, register_loss
from harp_dac.coding.weights.loading import read_weights
from harp_dac.config import schema
from harp_dac.report.page import write_report


@pytest.fixture(params=["807c321", "55b1f12", "fd982bb"])
def released(request, tmp_path):
    with tarfile.open(ROOT / f"tests/released/{request.param}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_its_names_arguments_keys_and_configs_are_all_there(released):
    interface = json.loads((released / "interface.json").read_text())
    for module, names in interface["modules"].items():
        for name, arguments in names.items():
            found = functools.reduce(getattr, name.split("."), import_module(module))
            if arguments is not None:
                old, new = arguments.split(), list(inspect.signature(found).parameters.values())
                assert [p.name for p in new[: len(old)]] == old, (module, name)
                assert all(p.default is not p.empty for p in new[len(old) :]), (module, name)
    assert set(interface["keys"]) <= schema.all_keys().keys()
    assert all((ROOT / name).is_file() for name in interface["configs"])


@pytest.mark.parametrize("released", ["fd982bb"], indirect=True)
def test_its_flags_keys_and_arguments_keep_their_defaults(released):
    interface = json.loads((released / "interface.json").read_text())
    assert interface["key_defaults"].items() <= key_defaults().items()
    for module, names in interface["argument_defaults"].items():
        for name, defaults in names.items():
            found = functools.reduce(getattr, name.split("."), import_module(module))
            assert defaults.items() <= defaults_of(found).items(), (module, name)
    for program, old_flags in interface["flags"].items():
        flags = flags_of(program)
        for flag, old in old_flags.items():
            new = flags[flag]
            assert new.get("default") == old.get("default"), (program, flag)
            assert new.get("nargs") == old.get("nargs"), (program, flag)
            assert old.get("required") or not new.get("required"), (program, flag)
            assert not new.get("choices") or set(old["choices"]) <= set(new["choices"])
        subcommands = {flag.rpartition(" ")[0] for flag in old_flags}
        for flag in flags.keys() - old_flags.keys():
            assert flag.rpartition(" ")[0] not in subcommands or not flags[flag].get("required")


@pytest.mark.parametrize("released", ["fd982bb"], indirect=True)
def test_its_pickles_open_as_todays_classes(released):
    objects = pickle.loads((released / "objects.pickle").read_bytes())
    codec, tokens = objects["tokenizer"], objects["tokens"]
    assert type(codec) is Tokenizer
    assert np.array_equal(codec.encode(released / "audio/mono.wav").codes, tokens.codes)
    assert codec.decode(tokens).shape == (1, tokens.header.length)
    model, audio = codec.codec.model, noise()
    quantized = objects["quantizer"](model.encoder(audio))
    assert objects["loss"](model.decoder, quantized, audio).loss > 0


@pytest.mark.parametrize("released", ["fd982bb"], indirect=True)
def test_its_outputs_are_known_by_their_recorded_origins(released, capsys, monkeypatch):
    monkeypatch.chdir(released)
    decode.main("packed --weights run --output decoded".split())
    assert "2 were already there" in capsys.readouterr().out
    soundfile.write("audio/mono.wav", noise(1).flatten().numpy(), 44100)
    with pytest.raises(UserError):
        encode.main("audio --weights run --output packed --tier 3".split())
    # Only the record knows where the release's input lay.
    assert "was made from /tmp/release/audio/mono.wav" in capsys.readouterr().err


def test_an_old_path_gives_the_same_objects_and_only_the_names_that_it_had():
    from harp_dac.baselines import bscodec

    from harp_dac import errors

    assert errors.UserError is UserError
    assert bscodec.BandSplitCodec is import_module("harp_dac.variants.bscodec").BandSplitCodec
    scope = {}
    exec("from harp_dac.errors import *", scope)
    assert scope.keys() == {"__builtins__", "UserError", "run_command", "suggestion", "writing_to"}
    assert not hasattr(errors, "mark_as_users")
    assert not hasattr(import_module("harp_dac.method.bands"), "BandLoss")
    with pytest.raises(ModuleNotFoundError):
        import_module("harp_dac.baselines.shelf")


def test_a_patch_at_an_old_path_reaches_the_present_one_and_is_undone():
    present = import_module("harp_dac.support.devices")
    before = present.choose_device
    with mock.patch("harp_dac.devices.choose_device") as patched:
        assert present.choose_device is patched
    assert present.choose_device is before is import_module("harp_dac.devices").choose_device


def test_a_renamed_argument_is_taken_by_either_name():
    from harp_dac.coding.ragged import run_ragged

    inputs = [torch.ones(1, 3)]
    for name in ("seconds_a_step", "seconds_per_step"):
        assert run_ragged(torch.nn.ReLU(), inputs, **{name: 1.0})[0].equal(inputs[0])


def test_a_builder_that_asks_for_judges_gets_the_discriminators(own_code):
    seen = []

    @register_loss("old/loss")
    def old_loss(judges):
        seen.append(judges)

    state = tiny_state(keys={"lambdas.old/loss": 1.0})
    assert seen == [state.discriminators] == [state.judges]
    assert state.judges.discriminators is state.discriminators.by_name


def test_no_other_module_knows_of_old_names():
    sources = [path for path in ROOT.glob("harp_dac/**/*.py") if "_compat" not in path.parts]
    aware = [path for path in sources if "_compat" in path.read_text()]
    assert aware == [ROOT / "harp_dac/__init__.py"]


def test_the_retired_band_loss_and_snapshot_still_work():
    from harp_dac.method.band_loss import BandLoss

    state, audio = tiny_state(), noise()
    harp, model = state.harp, state.generator
    old = BandLoss(harp.groups, harp.mel, harp.bands)
    quantized = state.quantizer(model.encoder(audio))
    loss = old.supervise(model.decoder, quantized, audio, {"band": (harp.weight, old.score)})[1]
    assert loss == harp(model.decoder, quantized, audio).loss and isinstance(harp, BandLoss)

    bias = model.decoder.model[0].bias
    before = bias.detach().clone()
    keep_if = state.optimizer_g.snapshot()
    loss.backward()
    state.optimizer_g.step(torch.tensor(True))
    assert not torch.equal(bias, before)
    keep_if(torch.tensor(False))
    assert torch.equal(bias, before)


@pytest.mark.slow
def test_its_checkpoint_continues_as_it_would_have_there(released, collection, capsys):
    start, expected = (
        read_weights(released / name / "weights.pth").tensors
        for name in ("run/latest/dac", "continued")
    )
    keys = {"AdamW.eps": 1.0, "AdamW.lr": 1e-3, "ExponentialLR.gamma": 0.9}
    keys |= {"lambdas.band/loss": 400, "data": collection, "save_path": released / "run"}
    state = train_here(keys=keys, resume=True, tf32=True)
    assert state.progress.history["step"] == [1, 2, 4]
    assert capsys.readouterr().out.count("Changed since") == 2  # data and num_iters
    for part in ("encoder", "quantizer", "decoder"):
        found, wanted, before = (
            torch.cat([tensors[name].flatten() for name in start if name.startswith(part)])
            for tensors in (state.generator.state_dict(), expected, start)
        )
        assert (found - wanted).norm() < 0.01 * (wanted - before).norm()


@pytest.mark.slow
def test_its_results_open_and_its_weights_score_the_same(released, collection):
    def full_rate(folder):
        summary = json.loads((folder / "summary.json").read_text())
        return summary["domains"]["all"]["scores"][-1]["metrics"]["mel_distance"]["mean"]

    then = full_rate(released / "results")
    page = write_report(released / "results").read_text()
    assert f"{then:.3f}" in page and "Harmonic probe" in page
    words = ["--reference", collection / "val", "--weights", released / "run", "--metrics"]
    evaluate.main([*map(str, words), "--output", str(released / "now"), "--examples", "0"])
    assert full_rate(released / "now") == pytest.approx(then, rel=1e-4)


@pytest.mark.parametrize("released", ["55b1f12", "fd982bb"], indirect=True)
@pytest.mark.parametrize("name", ["mono.wav", "stereo.wav"])
def test_its_tokens_open_and_decode_as_they_did(released, name):
    codec = Tokenizer(released / "run", "cpu")
    then, rate = soundfile.read(released / "decoded" / name, always_2d=True)
    packed = codec.load(released / "packed" / f"{name}.hdac")
    array = codec.load(released / "arrays" / f"{name}.npy")
    assert packed.header.rate == array.header.rate == rate
    np.testing.assert_allclose(codec.decode(packed), then.T, atol=1e-5)
    np.testing.assert_allclose(codec.decode(array, tier=3), then.T, atol=1e-5)
    assert np.array_equal(codec.encode(released / "audio" / name).codes, array.codes)


def test_a_subclass_that_overrides_the_released_meet_is_still_called(collection, tmp_path):
    from harp_dac.evaluation.estimates import Estimates

    from harp_dac.evaluation.run import evaluate as score

    met = []

    class Own(Estimates):
        def meet(self, references):
            met.extend(references)
            super().meet(references)

    file = next((collection / "val").rglob("*.wav"))
    score(file, [Own("own", str(file))], tmp_path, metrics=(), examples=0)
    assert len(met) == 1
