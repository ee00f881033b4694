"""Users' own parts at work in the trainer, among them the examples of docs/extending.md."""

import multiprocessing
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    CPU,
    ROOT,
    assert_identical_checkpoints,
    assert_same_tensors,
    checkpoint_tensors,
    flags,
    logged_values,
    noise,
    run,
    step_gradients,
    tiny_config,
    tiny_state,
    train_here,
)

import harp_dac
from harp_dac import UserError, evaluate
from harp_dac.config.resolve import load_config
from harp_dac.method.draws import RandomChoices
from harp_dac.train import main
from harp_dac.training.collection import list_data
from harp_dac.training.datasets import Excerpts
from harp_dac.training.session import train
from harp_dac.training.step.accumulator import LossAccumulator
from harp_dac.training.step.state import TrainState

pytestmark = pytest.mark.usefixtures("own_code")
PAGE = (ROOT / "docs/extending.md").read_text()
SMOOTH = {"AdamW.eps": 1.0, "AdamW.lr": 1e-3}


@pytest.fixture
def example(tmp_path):
    """The command line of the page's examples, which lie outside the working directory."""
    for name, text in re.findall(r"```\w+\n# (\S+)\n(.*?)```", PAGE, re.DOTALL):
        (tmp_path / name).write_text(text)

    def words(*names, **keys):
        (tmp_path / "all.yml").write_text(f"$include: {[f'{name}.yml' for name in names]}")
        return ["--args.load", str(tmp_path / "all.yml"), *flags(keys=keys)[2:]]

    return words


def test_a_loss_adds_its_weight_times_its_gradient(example):
    keys = {"grad_clip": 1e9, "GroupQuantizer.dropout": 0}
    state, x = TrainState(load_config(example("offset", **keys)), CPU.device), noise()
    model = tiny_state().generator.eval()
    loss = (model(x)["audio"].mean(-1) - 0.01).square().mean()
    (100 * loss).backward()
    logs, found = step_gradients(state, x)
    without = step_gradients(tiny_state(keys=keys), x)[1]
    assert logs["mine/offset"].item() == pytest.approx(loss.item())
    expected = {n: p.grad for n, p in model.named_parameters() if n in found}
    assert_same_tensors({n: found[n] - without[n] for n in expected}, expected, 2e-3)


def test_a_loss_on_the_latents_reaches_the_encoder_and_its_own_parameters_only(example):
    words = example("distil", **{"lambdas": "mine/distil=10", "GroupQuantizer.dropout": 0})
    state, x = TrainState(load_config(words), CPU.device), noise()
    loss, model = state.losses["mine/distil"], state.generator
    first = model.quantizer.eval()(model.encoder(x), 3)[0]
    wanted = torch.nn.functional.interpolate(loss.teacher(x).abs(), first.shape[-1])
    by_hand = 10 - 10 * torch.cosine_similarity(loss.project(first), wanted).mean()
    names = {"encoder.block.0.bias": model.encoder.block[0].bias}
    names["loss mine/distil.project.weight"] = loss.project.weight
    expected = dict(zip(names, torch.autograd.grad(by_hand, list(names.values())), strict=True))
    found = step_gradients(state, x)[1]
    assert_same_tensors(found, expected, 1e-3)
    assert not found["decoder.model.0.bias"].any()
    assert "loss mine/distil.teacher.weight" not in found


def test_a_loss_on_increments_has_algorithm_1s_stop_gradients(example):
    words = example("quiet", **{"lambdas": "mine/quiet=1", "GroupQuantizer.dropout": 0})
    state, x = TrainState(load_config(words), CPU.device), noise()
    model, G = state.generator, state.generator.decoder
    z = state.quantizer.eval()(model.encoder(x)).latents
    sum(
        k * (G(z[:k].sum(0).detach() + z[k]) - G(z[:k].sum(0)).detach()).square().mean()
        for k in (1, 2, 3)
    ).backward()
    expected = {n: p.grad for n, p in model.named_parameters()}
    model.zero_grad()
    assert_same_tensors(step_gradients(state, x)[1], expected, 5e-3)


@pytest.mark.parametrize(("asks", "unit"), [(True, "group"), (False, "stage")])
def test_a_target_can_ask_for_group_dropout(asks, unit):
    @harp_dac.register_target("half")
    class Half:
        needs_group_dropout = asks

        def __call__(self, batch):
            return batch.real / 2

    assert tiny_state("dac44k", targets="half").quantizer.dropout_unit == unit


def test_a_discriminator_can_replace_dacs_under_dacs_gan_loss(example):
    words = example("critic", discriminators="mine/wave", **{"discriminator/AdamW.lr": 0})
    state, x = TrainState(load_config(words), CPU.device), noise()
    critic, model = state.discriminators.by_name["mine/wave"], state.generator
    mix = RandomChoices(0, 0, 0, 4, 4).active_groups(4, 0.5)
    fake = critic(model.decoder(state.quantizer(model.encoder(x), mix, update=False).z))
    real, (logs, found) = critic(x), step_gradients(state, x)
    expected = {
        "adv/disc_loss": fake[1].square().mean() + (1 - real[1]).square().mean(),
        "adv/gen_loss": (1 - fake[1]).square().mean(),
        "adv/feat_loss": (fake[0] - real[0]).abs().mean(),
    }
    torch.testing.assert_close({name: logs[name] for name in expected}, expected)
    assert state.discriminator is None and found["discriminator mine/wave.hear.weight"].any()


@pytest.mark.slow
def test_parts_resume_exactly_and_two_processes_match_one(example, tmp_path):
    def words(folder, **keys):
        parts = "offset", "distil", "critic", "tones"
        weights = {"lambdas.mine/offset": 1, "lambdas.mine/distil": 100, "log_grad_norms": True}
        keys = SMOOTH | weights | {"save_path": tmp_path / folder, "save_iters": [1]} | keys
        return example(*parts, **keys)

    main(words("whole"))
    main(words("parts", num_iters=2))
    main(words("parts", resume=True))
    assert_identical_checkpoints(tmp_path / "whole/latest", tmp_path / "parts/latest")

    run("harp_dac.train", *words("two", nproc=2, num_workers=1))
    start, one, two = (
        checkpoint_tensors(tmp_path / name) for name in ("whole/1", "whole/latest", "two/latest")
    )
    for part in ("loss mine/distil/project.weight", "discriminator mine/wave/hear.weight"):
        name = f"harp/state.pth/added/{part}"
        assert (two[name] - one[name]).norm() < 0.02 * (one[name] - start[name]).norm()
    for tag in ("mine/offset/train", "grad_norm/mine/offset/train", "grad_norm/band/loss/train"):
        values = [logged_values(tmp_path / name, tag) for name in ("two", "whole")]
        assert values[0] == pytest.approx(values[1], rel=0.02) and values[0]

    with pytest.raises(UserError, match=r"project\.weight has shape|teacher\.weight has shape"):
        main(words("parts", resume=True, **{"Distil.width": 8}))


def test_the_norm_of_a_loss_that_misses_the_waveform_is_a_plain_zero():
    tally = LossAccumulator({"mine": 1.0}, 1.0, torch.tensor(1.0), log_all=True, with_norms=True)
    latent, waveform = torch.ones(3, requires_grad=True), torch.ones(3, requires_grad=True)
    tally.weigh({"mine": latent.sum()}, waveform)
    assert not any(value.requires_grad for value in tally.to_sum())
    assert tally.results()["grad_norm/mine"] == 0


@pytest.mark.slow
def test_random_draws_in_a_loss_resume_exactly(collection, tmp_path):
    @harp_dac.register_loss("noisy")
    def noisy():
        return lambda batch: (batch.fake * torch.randn_like(batch.fake)).sum()

    keys = {"lambdas.noisy": 1, "data": collection, "resume_if_present": True}
    for folder, steps in [("whole", 4), ("parts", 2), ("parts", 4)]:
        train_here(keys=keys, save_path=tmp_path / folder, num_iters=steps)
    assert_identical_checkpoints(tmp_path / "whole/latest", tmp_path / "parts/latest")


@pytest.mark.slow
def test_a_source_and_a_transform_work_in_a_spawned_loader_process(example):
    plain = {"build_transform.postprocess": "Identity", "AudioDataset.duration": 0.5}
    config = load_config(example("tones", **plain, **{"Invert.prob": 1}))
    domains = list_data(config).domains
    assert len(domains["train"][0][0]) + len(domains["val"][0][0]) == 40
    data = Excerpts(config, "train", domains["train"])
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        batch = pool.apply(data.batch, ([0],))
    peak = np.abs(np.fft.rfft(batch.audio.flatten())).argmax() * 2
    assert peak == 110 + 20 * int(batch.paths[0].removeprefix("tones:40#"))
    untouched = Excerpts(config.updated({"Invert.prob": 0.0}), "train", domains["train"])
    assert torch.equal(batch.audio, -untouched.batch([0]).audio)


def test_a_source_of_paths_gives_the_folders_own_batches(collection):
    @harp_dac.register_source("found")
    def found(location, pattern: str = "*.flac"):
        return list(Path(location).rglob(pattern))

    def first_batch(source):
        folders = {"build_dataset.folders": f"all={source}", "found.pattern": "*.wav"}
        config = tiny_config(keys=folders)
        return Excerpts(config, "train", list_data(config).domains["train"]).batch(range(3))

    assert torch.equal(first_batch(f"found:{collection}").audio, first_batch(collection).audio)
    with pytest.raises(UserError, match=r"registered data source\. Did you mean found"):
        first_batch(f"fuond:{collection}")


@pytest.mark.slow
def test_callbacks_hear_of_logs_validations_and_saves(collection, tmp_path):
    heard = []

    @harp_dac.register_callback("ear")
    class Ear:
        def on_log(self, step, values):
            heard.append(("log", step, values["loss"]))

        def on_validation(self, step, values):
            heard.append(("val", step, values["mel/loss"]))

        def on_save(self, step, folders):
            saved = checkpoint_tensors(folders[-1])["harp/state.pth/progress/step"]
            heard.append(("save", step, int(saved)))

        def on_end(self):
            heard.append(("end", None, None))

    train_here(data=collection, save_path=tmp_path, callbacks="ear", num_iters=2)
    loss, mel = (logged_values(tmp_path, tag) for tag in ("loss/train", "mel/loss/val"))
    expected = [
        event
        for n in (1, 2)
        for event in [("log", n, loss[n]), ("save", n, n), ("val", n, pytest.approx(mel[n]))]
    ]
    assert heard == [*expected, ("end", None, None)]


@pytest.mark.slow
def test_weights_and_biases_records_the_run_offline(example, collection, tmp_path):
    words = example("board", data=collection, save_path=tmp_path / "run", num_iters=2)
    quiet = {"WANDB_ERROR_REPORTING": "false", "HOME": str(tmp_path)}
    run("harp_dac.train", *words, env=os.environ | quiet)
    (record,) = tmp_path.glob("run/wandb/offline-run-*/*.wandb")
    assert b"band/loss/train" in record.read_bytes() and b"tier_4/val" in record.read_bytes()


@pytest.mark.slow
def test_an_architecture_trains_and_only_a_flag_imports_it(example, collection, tmp_path):
    words = example("unbounded", data=collection, save_path=tmp_path / "run", num_iters=1)
    assert train(load_config(words), CPU).generator.decoder.model[-1].max_val == 1.5
    tuned = {"init_from": tmp_path / "run", "save_path": tmp_path / "tuned", "num_iters": 1}
    state = train_here(data=collection, architecture="unbounded", **tuned)
    assert state.generator.decoder.model[-1].max_val == 1.5

    scoring = ["--reference", collection / "val/melody", "--output", tmp_path / "out", "--weights"]
    scoring += [tmp_path / "run/latest/unbounded/weights.pth", "--examples", 0, "--metrics"]
    refused = run("harp_dac.evaluate", *scoring, check=False)
    assert refused.returncode == 1 and "unknown architecture unbounded" in refused.stderr
    evaluate.main([*map(str, scoring), "--imports", str(tmp_path / "unbounded.py")])
    assert (tmp_path / "out/report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("guard", ["if __name__ == '__main__': ", ""])
def test_a_wrapper_script_reaches_the_launched_processes(example, collection, tmp_path, guard):
    call = f"{guard}harp_dac.train.main([*sys.argv[1:], '--OffsetLoss.level', '7'])"
    script = tmp_path / "wrapper.py"
    script.write_text(f"{(tmp_path / 'offset.py').read_text()}\nimport sys, harp_dac.train\n{call}")
    keys = {"lambdas.mine/offset": 1, "nproc": 2, "num_iters": 1}
    words = flags(keys=keys, data=collection, save_path=tmp_path / "run")
    output = subprocess.check_output([sys.executable, script, *words], text=True)
    assert output.count("Finished") == 1
    assert logged_values(tmp_path / "run", "mine/offset/train")[1] == pytest.approx(49, rel=0.05)


def test_help_lists_a_parts_keys(example, capsys):
    main([*example("offset", "tones"), "--help"])
    text = capsys.readouterr().out
    assert re.search(r"--OffsetLoss.level +<number> \[0.0\]", text)
    assert "Tones (scopes: train, val, test)" in text and "Your loss: mine/offset" in text


def test_an_error_in_a_users_transform_is_not_summed_up(example, tmp_path):
    code = tmp_path / "tones.py"
    code.write_text(code.read_text().replace("signal * -1", "int('x')"))
    with pytest.raises(ValueError, match="invalid literal"):
        main(example("tones", save_path=tmp_path / "run", **{"Invert.prob": 1}))
