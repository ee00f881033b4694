"""`Harp` around a DAC on one process, against Algorithm 1, the trainer and the stock model."""

import copy
import subprocess
import sys
from functools import partial
from unittest import mock

import dac
import pytest
import torch
import transformers
from codecs_for_tests import ODD, lively_dac, saved
from helpers import assert_same_tensors, noise, step_gradients, tiny_dac, tiny_state
from hypothesis import given, settings
from hypothesis import strategies as st
from own_loops import (
    BATCHES,
    OPTIONS,
    codec,
    documented,
    loss_of,
    my_losses,
    state_of,
    train,
    transformers_dac,
    wrapped,
)
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import (
    CheckpointImpl,
    checkpoint_wrapper,
)
from torch.utils.checkpoint import checkpoint

from harp_dac import Harp, Tokenizer, convert
from harp_dac.tools.benchmark.meters import count_work
from harp_dac.tools.benchmark.reference import literal_algorithm_1

AUDIO = BATCHES[0]


def gradients(model):
    found = {name: parameter.grad for name, parameter in model.named_parameters()}
    model.zero_grad()
    return found


def codebooks(model):
    return torch.stack([stage.codebook.weight.detach() for stage in model.quantizer.quantizers])


@settings(max_examples=6)
@given(st.integers(0, 99), st.booleans(), st.booleans(), st.floats(0.1, 1000))
def test_gradients_equal_algorithm_1_whatever_the_losss_weight(seed, early, fast, weight):
    options = {"early_backward": early, "fast_layers": fast, "codebook_update": "gradient"}
    model, audio = wrapped(seed=seed, dropout=0.8, **options), noise(3, 600).double()
    out = model(audio, 44100)
    model.zero_grad()
    (loss_of(out, audio) + weight * out["band/loss"]).backward()
    found = gradients(model)

    bands = model.band_loss.bands
    for example, n in zip(audio[:, None], out["n_groups"].tolist(), strict=True):
        centres, widths = bands.centres + bands.centres_step, bands.widths + bands.widths_step
        literal = literal_algorithm_1(model.model, example, n, (3, 2, 2, 2), centres, widths)
        ((loss_of(literal, example) + weight * literal["band/loss"]) / len(audio)).backward()
    assert_same_tensors(found, gradients(model), 1e-7)


@pytest.mark.parametrize("recipe", ["harp44k", "harp44k-fast"])
def test_gradients_and_codebooks_equal_the_trainers(recipe):
    keys = {"lambdas.adv/gen_loss": 0, "lambdas.adv/feat_loss": 0, "lambdas.mel/loss": 0}
    state, audio = tiny_state(recipe, keys | {"lambdas.waveform/loss": 1}, seed=3), noise()
    options = OPTIONS["sampled"] if recipe == "harp44k-fast" else {}
    model = Harp(tiny_dac(3), seed=3, **options)
    out = model(audio)
    loss = (out["audio"] - audio).abs().mean() + 0.25 * out["vq/commitment_loss"]
    (loss + 5 * out["band/loss"]).backward()
    found = {
        name.removeprefix("model.").removeprefix("band_loss.").removesuffix("_step"): gradient
        for name, gradient in gradients(model).items()
    }
    logs, expected = step_gradients(state, audio)
    assert logs["band/loss"].item() == pytest.approx(out["band/loss"].item(), rel=1e-4)
    assert_same_tensors(found, expected, 2e-3)
    torch.testing.assert_close(codebooks(model), codebooks(state.generator))


@pytest.mark.parametrize("kwargs", [{}, ODD, {"codebook_dim": [2, 4, 6], "n_codebooks": 3}])
def test_without_dropout_it_gives_dacs_dict_and_in_eval_mode_dacs_result(kwargs):
    stock, audio = codec(**kwargs), noise(2, 1111).double()
    model = Harp(stock, dropout=0, codebook_update="gradient")
    out, expected = model(audio, stock.sample_rate), stock(audio)
    torch.testing.assert_close({name: out[name] for name in expected}, expected)
    assert model.groups.sample_rate == model.band_loss.mel.sample_rate == stock.sample_rate
    model.eval()
    torch.testing.assert_close(model(audio, None, 2), stock(audio, None, 2), rtol=0, atol=0)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_its_state_dict_resumes_exactly(options, tmp_path):
    model = wrapped(**options)
    train(model, BATCHES[:2])
    torch.save(model.state_dict(), tmp_path / "state.pth")
    resumed = Harp(codec(seed=1), seed=7, **options).double()
    resumed.load_state_dict(torch.load(tmp_path / "state.pth", weights_only=True))
    assert_same_tensors(train(resumed, BATCHES[2:]), train(model, BATCHES[2:]), 0)


def test_a_state_of_other_groups_is_refused():
    with pytest.raises(ValueError, match=r"sizes=\[1, 8\] at 44100 Hz, but this one has sizes=\[4"):
        wrapped(sizes=[4, 5]).load_state_dict(wrapped(sizes=[1, 8]).state_dict())


def test_the_model_stays_stock_and_saves_through_the_wrapper(tmp_path):
    stock = lively_dac().train()
    keys = list(stock.state_dict())
    model = Harp(stock, fast_layers=True)
    train(model, [noise()])
    assert model.model is stock and type(stock) is dac.DAC and list(stock.state_dict()) == keys
    assert not any("forward" in vars(layer) for layer in stock.modules())
    assert (model.sample_rate, model.device) == (44100, stock.device)
    assert not hasattr(model, "module")

    model.metadata = {"logs": [1]}
    model.save_to_folder(tmp_path, {"step.pth": 1})
    for package in (True, False):
        loaded, extra = dac.DAC.load_from_folder(tmp_path, package)
        assert all(parameter.requires_grad for parameter in loaded.parameters())
        assert extra["step.pth"] == 1 and (loaded.metadata["logs"] == [1] if package else True)
        resumed = Harp(loaded.train())
        resumed.load_state_dict(extra["harp.pth"], strict=False)
        assert_same_tensors(state_of(resumed), state_of(model), 0)
        assert resumed.get_extra_state().tolist() == [0, 1, 44100, 3, 2, 2, 2]


def test_micro_batches_give_the_update_of_the_joined_batch():
    assert_same_tensors(
        train(wrapped(dropout=0), BATCHES, 4), train(wrapped(dropout=0), BATCHES), 1e-6
    )


def test_a_fused_optimisers_steps_are_told_apart():
    def trained(**options):
        model = wrapped()
        optimizer = torch.optim.AdamW(model.parameters(), **options)
        for audio in BATCHES:
            loss_of(model(audio), audio).backward()
            optimizer.step(), optimizer.zero_grad()
        return model.stages.averages.counts

    torch.testing.assert_close(trained(fused=True), trained(foreach=False))


def test_codebooks_move_once_and_only_by_a_finite_backward_pass():
    model, once = wrapped(dropout=0), wrapped(dropout=0)
    start = codebooks(model)
    model(AUDIO)
    with torch.no_grad():
        model(AUDIO)
    loss_of(model(AUDIO * torch.nan), AUDIO).backward()
    (loss_of(model(AUDIO), AUDIO) * torch.inf).backward()
    assert codebooks(model).equal(start)

    loss = loss_of(model(AUDIO), AUDIO)
    loss.backward(retain_graph=True)
    loss.backward()
    model(BATCHES[1])  # as for a discriminator's step, before the generator's optimiser has run
    loss_of(once(AUDIO), AUDIO).backward()
    assert codebooks(model).equal(codebooks(once)) and not codebooks(once).equal(start)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_the_whole_call_changes_nothing(reentrant):
    model = wrapped(fast_layers=True)
    names = ["audio", "vq/commitment_loss", "vq/codebook_loss", "band/loss"]

    def call(audio):
        def outputs(audio):
            return tuple(map(model(audio).get, names))

        audio = audio.clone().requires_grad_()
        return dict(zip(names, checkpoint(outputs, audio, use_reentrant=reentrant), strict=True))

    assert_same_tensors(train(model, BATCHES, 2, call), train(wrapped(), BATCHES, 2), 1e-9)


@pytest.mark.parametrize("early_backward", [False, True])
def test_checkpointing_within_the_codec_changes_nothing(early_backward):
    model = wrapped(early_backward=early_backward)
    for part in ("encoder", "decoder"):
        setattr(model.model, part, checkpoint_wrapper(getattr(model, part)))
    assert_same_tensors(train(model, BATCHES), train(wrapped(), BATCHES), 1e-9)


def test_checkpointed_stages_meet_the_codebooks_of_their_first_pass():
    stock = codec()
    stages = stock.quantizer.quantizers
    stock.quantizer.quantizers = torch.nn.ModuleList(map(checkpoint_wrapper, stages))
    assert_same_tensors(train(Harp(stock).double(), BATCHES, 2), train(wrapped(), BATCHES, 2), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        partial(torch.compile, backend="aot_eager", dynamic=True),
        partial(checkpoint_wrapper, checkpoint_impl=CheckpointImpl.REENTRANT),
    ],
    ids=["compiled", "reentrant"],
)
def test_a_decoder_that_allows_one_backward_pass_changes_nothing(wrap):
    model = wrapped(dropout=0, sizes=[4, 5])
    model.model.decoder.model[3] = wrap(model.decoder.model[3])
    found = train(model, BATCHES[:2])
    found = {name.replace("_orig_mod.", ""): tensor for name, tensor in found.items()}
    assert_same_tensors(found, train(wrapped(dropout=0, sizes=[4, 5]), BATCHES[:2]), 1e-9)


def test_codebooks_that_are_loaded_in_mid_run_do_not_jump():
    model, fresh = wrapped(dropout=0), Harp(codec(seed=1), dropout=0).double()
    train(model, BATCHES[:2])
    model.model.load_state_dict(fresh.model.state_dict())
    for each in (model, fresh):
        train(each, BATCHES[:1])
    assert codebooks(model).equal(codebooks(fresh))


def test_the_options_outlast_an_earlier_wrapper_and_a_gans_toggle():
    model = Harp(wrapped().model, codebook_update="gradient", fixed_bands=True).double()
    start = codebooks(model)
    train(model, BATCHES[:1])
    assert not codebooks(model).equal(start)
    train(model.requires_grad_(True), BATCHES[:1])
    assert model.band_loss.bands.centres.tolist() == [10, 30, 50, 70]


@pytest.mark.parametrize("is_wrapped_first", [False, True])
@pytest.mark.parametrize(
    ("options", "freeze", "frozen"),
    [
        ({}, lambda stages: stages.requires_grad_(False), range(9)),
        ({}, lambda stages: stages[0].eval(), [0]),
        ({"revive_below": 0.9}, lambda stages: stages[1].codebook.requires_grad_(False), [1]),
        (
            {"codebook_update": "gradient"},
            lambda stages: stages[2:].requires_grad_(False),
            range(2, 9),
        ),
    ],
)
def test_frozen_codebooks_stay_and_the_others_learn(options, freeze, frozen, is_wrapped_first):
    stock = codec()
    if not is_wrapped_first:
        freeze(stock.quantizer.quantizers)
    model = Harp(stock, dropout=0, **options).double()
    if is_wrapped_first:
        freeze(stock.quantizer.quantizers)
    start = codebooks(model)
    train(model, BATCHES[:1])
    assert [i for i in range(9) if codebooks(model)[i].equal(start[i])] == list(frozen)
    assert model.encoder.block[0].bias.grad.any()


@pytest.mark.parametrize("kind", [torch.optim.AdamW, torch.optim.Adam, torch.optim.SGD])
def test_weight_decay_moves_neither_the_bands_nor_averaged_codebooks(kind):
    """The bands learn as plain parameters do without decay, and the codebooks as without a step."""
    model = wrapped()
    bands = model.band_loss.bands
    plain = [torch.nn.Parameter(tensor.clone()) for tensor in (bands.centres, bands.widths)]
    optimizer = kind(model.parameters(), 0.01, weight_decay=0.5)
    undecayed = kind(plain, 0.01, weight_decay=0)
    for audio in BATCHES[:3]:
        optimizer.zero_grad()
        loss_of(model(audio), audio).backward()
        averaged = codebooks(model)
        plain[0].grad, plain[1].grad = (step.grad.clone() for step in bands.parameters())
        optimizer.step(), undecayed.step()
        assert codebooks(model).equal(averaged)
    torch.testing.assert_close([bands.centres, bands.widths], plain, rtol=0, atol=1e-12)
    assert bands.centres.tolist() != [10, 30, 50, 70]


def test_the_default_seed_follows_torchs():
    def dropout(seed):
        stock = codec()
        torch.manual_seed(seed)
        return Harp(stock, dropout=1)(noise(12, 640).double())["n_groups"].tolist()

    assert dropout(1) == dropout(1) != dropout(2)


def test_every_way_of_saving_keeps_the_groups_and_the_rate(tmp_path):
    model = Harp(tiny_dac(sample_rate=16000), sizes=[1, 2, 6])
    model.save(tmp_path / "saved.pth", {"mine": 1}, package=False)
    model.save_to_folder(tmp_path / "folder", package=False)
    assert dac.DAC.load(tmp_path / "saved.pth").metadata["mine"] == 1

    model = Harp(transformers_dac(sampling_rate=16000), sizes=[1, 2, 6])
    model.save_pretrained(tmp_path / "wrapper", state_dict=model.state_dict())  # as Accelerate asks
    model.model.save_pretrained(tmp_path / "codec")
    for name in ("saved.pth", "folder/dac/weights.pth", "wrapper", "codec"):
        groups = Tokenizer(tmp_path / name, "cpu").groups
        assert (groups.sizes, groups.sample_rate) == ((1, 2, 6), 16000), name


@pytest.mark.slow
def test_compiling_changes_nothing():
    model = wrapped()
    found = train(model, BATCHES, call=torch.compile(model, backend="aot_eager"))
    assert_same_tensors(found, train(wrapped(), BATCHES), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (torch.float16, OPTIONS["sampled"]),
        (torch.float16, {}),
        (torch.bfloat16, {}),
        (torch.bfloat16, OPTIONS["early"]),
    ],
)
def test_autocast_with_a_grad_scaler_moves_the_gradient_little(dtype, options):
    def gradient(is_half):
        # In shorter audio, one nearly empty mel bin can make most of the gradient.
        model, audio = Harp(tiny_dac(), **options), noise(4, 12800)
        scaler = torch.amp.GradScaler("cpu", 2.0**10, enabled=is_half)
        with torch.autocast("cpu", dtype, enabled=is_half):
            out = model(audio)
        assert out["band/loss"].dtype == out["z"].dtype == torch.float32
        scaler.scale(out["band/loss"]).backward()
        scaler.unscale_(torch.optim.SGD(model.parameters()))
        return torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])

    half, exact = gradient(True), gradient(False)
    assert torch.cosine_similarity(half, exact, 0) > 0.95
    assert half.norm() / exact.norm() == pytest.approx(1, abs=0.1)


def test_early_backward_keeps_the_graph_of_one_decode():
    def saved_bytes(**options):
        model = wrapped(dropout=0, **options)
        return count_work(lambda: model(noise(4, 6400).double()))[1]

    early = saved_bytes(early_backward=True, sizes=[1] * 9)
    assert early < 1.2 * saved_bytes(early_backward=True, sizes=[4, 5])
    assert early < 0.3 * saved_bytes(sizes=[1] * 9)


def test_what_cannot_be_right_is_refused_with_its_cause():
    early = Harp(lively_dac().train(), early_backward=True)
    with pytest.raises(RuntimeError, match="fp16"), torch.autocast("cpu", torch.float16):
        early(noise())
    with pytest.raises(RuntimeError, match="early_backward cannot run within activation check"):
        checkpoint(early, noise(), use_reentrant=False)["band/loss"].backward()

    model = wrapped()
    with pytest.raises(RuntimeError, match="preserve_rng_state"):
        out = checkpoint(model, AUDIO, use_reentrant=False, preserve_rng_state=False)
        out["band/loss"].backward()
    with pytest.raises(RuntimeError, match="DataParallel"):
        model._replicate_for_data_parallel()(AUDIO)

    fast = wrapped(fast_layers=True)
    fast.model.decoder = checkpoint_wrapper(fast.decoder)
    with pytest.raises(ValueError, match="decoder has a CheckpointWrapper"):
        fast(AUDIO)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: Harp(m, sizes=[4, 4]), ValueError, "add up to 8 stages"),
        (lambda m: Harp(m, dropout=2), ValueError, "dropout must"),
        (lambda m: Harp(m, codebook_update="kmeans"), ValueError, "codebook_update"),
        (lambda m: Harp(m, seed=-1), ValueError, "seed must"),
        (lambda m: Harp(m).bfloat16()(noise()), RuntimeError, "use torch.autocast"),
        (lambda m: Harp(Harp(m)), TypeError, "already"),
        (lambda m: Harp(m.encoder), TypeError, "Encoder lacks encoder, decoder, sample_rate"),
        (lambda m: Harp(m)(noise(), 16000), ValueError, "16000, but the model's is 44100"),
        (lambda m: Harp(m)(noise()[:, 0]), ValueError, r"got \[4, 1280\]"),
        (lambda m: Harp(m)(noise().expand(-1, 2, -1)), ValueError, r"got \[4, 2, 1280\]"),
        (lambda m: Harp(m)(noise(2, 300)), ValueError, "more than 512 samples"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(tiny_dac())


def subclass(module, method):
    def own(self, *args, **kwargs):
        return getattr(stock, method)(self, *args, **kwargs)

    stock = type(module)
    module.__class__ = type("Own", (stock,), {method: own})


@pytest.mark.parametrize(
    ("build", "change", "message"),
    [
        (tiny_dac, lambda m: subclass(m, "decode"), r"Own.decode \(model"),
        (tiny_dac, lambda m: subclass(m.quantizer, "forward"), r"Own.forward \(quantizer"),
        (tiny_dac, lambda m: setattr(m, "preprocess", lambda x, rate: 2 * x), "DAC.preprocess"),
        (tiny_dac, lambda m: m.quantizer.register_forward_pre_hook(print), "a forward hook"),
        (transformers_dac, lambda m: subclass(m, "forward"), r"Own.forward \(model"),
        (transformers_dac, lambda m: subclass(m.quantizer.quantizers[3], "forward"), "stage 3"),
    ],
)
def test_code_that_training_would_skip_is_refused(build, change, message):
    model = Harp(build())
    change(model.model)
    with pytest.raises(RuntimeError, match=message):
        model(noise())


def test_code_that_training_calls_is_accepted():
    model = wrapped(dropout=0)
    for part in (model.encoder, model.quantizer.quantizers[0], model.decoder):
        subclass(part, "forward")
        part.register_forward_pre_hook(lambda _, inputs: 0.5 * inputs[0])
    torch.testing.assert_close(model(AUDIO)["audio"], model.eval()(AUDIO)["audio"])


def test_a_transformers_dac_trains_as_the_dac_that_it_was_made_from(tmp_path):
    stock = lively_dac()
    words = ["export", saved(stock, tmp_path / "weights.pth"), "--output", str(tmp_path / "hf")]
    convert.main([*words, "--transformers"])
    theirs = transformers.DacModel.from_pretrained(tmp_path / "hf")
    model, expected, audio = Harp(theirs), Harp(stock.train()), noise()
    assert model(audio).audio_values.equal(theirs(audio).audio_values)

    out, wanted = model.train()(input_values=audio), expected(audio)
    for name, value in wanted.items():
        torch.testing.assert_close(out[name], value, rtol=1e-3, atol=1e-4)
    for result in (out, wanted):
        loss_of(result, audio).backward()
    torch.testing.assert_close(codebooks(model), codebooks(expected))
    torch.testing.assert_close(
        theirs.encoder.conv1.bias.grad, stock.encoder.block[0].bias.grad, rtol=1e-2, atol=1e-4
    )
    assert out.audio_values.equal(out["audio"][:, 0])
    assert out.loss.mean().item() == pytest.approx(
        (0.25 * out["vq/commitment_loss"] + out["vq/codebook_loss"]).item()
    )


def test_a_copy_trains_its_own_codec():
    model = wrapped(fast_layers=True)
    train(model, BATCHES[:1])
    for layer in model.quantizer.modules():  # torch cannot copy weight norm's last result.
        if hasattr(layer, "weight_g"):
            layer.weight = layer.weight.detach()
    before = state_of(model)
    found = train(copy.deepcopy(model), BATCHES[1:])
    assert_same_tensors(state_of(model), before, 0)
    assert_same_tensors(found, train(model, BATCHES[1:]), 0)


@pytest.mark.slow
def test_argbind_makes_a_key_of_each_option_and_keeps_the_defaults(tmp_path):
    program = (
        "import argbind, dac, harp_dac\n"
        "Harp = argbind.bind(harp_dac.Harp)\n"
        "with argbind.scope(argbind.parse_args()):\n"
        "    model = Harp(dac.DAC(2, [8, 8], 8, 16, [8, 8]))\n"
        "print(model.groups.sizes, model.stages.dropout, model.stages.uses_ema,\n"
        "      model.band_loss.bands.centres_step.requires_grad, model.band_loss.sample_groups)"
    )
    (tmp_path / "conf.yml").write_text("Harp.dropout: 0.25\nHarp.sample_groups: true\n")
    words = ["--args.load", tmp_path / "conf.yml", "--Harp.sizes", "4 5"]
    done = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, text=True)
    assert done.stdout == "(4, 5) 0.25 True True True\n", done.stderr


def test_the_documented_loop_trains_a_stock_dac(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stock, start = tiny_dac(), tiny_dac().state_dict()
    scope = {"batches": [noise(seed=seed) for seed in range(3)], "my_losses": my_losses}
    with mock.patch.object(dac, "DAC", lambda: stock):
        exec(documented("codec = dac.DAC()"), scope)
    trained = dac.DAC.load("weights.pth").state_dict()
    assert trained.keys() == start.keys()
    assert [name for name in start if trained[name].equal(start[name])] == []
    assert scope["model"].band_loss.bands.centres.tolist() != [10, 30, 50, 70]

    exec(documented("groups = harp_dac.StageGroups"), scope)
    assert scope["out"].loss > 0
