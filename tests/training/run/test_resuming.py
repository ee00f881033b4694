"""A run is what its folder says: its config, its record of changes, and its checkpoints."""

import errno
import json
import shutil
from pathlib import Path
from unittest import mock

import pytest
import soundfile
import yaml
from helpers import (
    CPU,
    ROOT,
    TINY,
    Clock,
    assert_identical_checkpoints,
    noise,
    tiny_dac,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from harp_dac import Tokenizer, UserError, train
from harp_dac.coding.weights.loading import find_weights, read_weights
from harp_dac.config import files
from harp_dac.training import loop, session
from harp_dac.training.distributed import signals
from harp_dac.training.distributed.world import World
from harp_dac.training.run.card import model_card
from harp_dac.training.run.resuming import load_run_config

OWN = TINY | {"lambdas.adv/gen_loss": 0, "lambdas.adv/feat_loss": 0, "num_iters": 2}
OWN |= {"$include": ["conf/harp44k.yml"], "AdamW.lr": 0.002, "save_path": "run"}
OWN |= {f"{scope}/AudioDataset.duration": 0.03 for scope in ("train", "val")}
FIRST = "--args.load mine.yml --data audio --lambdas.band/loss 1 --freeze encoder --save_iters 1"


def write_audio(folder, first=0, count=3):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for index in range(count):
        samples = noise(1, 3000, first + index).flatten().numpy()
        soundfile.write(f"{folder}/{index}.wav", samples, 44100)


def write_yaml(name="mine.yml", without=(), **keys):
    Path(name).write_text(
        yaml.safe_dump({k: v for k, v in (OWN | keys).items() if k not in without})
    )


def go(words):
    return session.train(load_run_config(words.split()), CPU)


def values(words):
    return load_run_config(words.split()).flat_values()


def changed_by(words):
    was, now = values("--resume run"), values(words)
    names = (was | now).keys() - {"resume", "resume_if_present"}
    return {name: now.get(name) for name in names if was.get(name) != now.get(name)}


def changes(folder="run"):
    rows = json.loads(Path(folder, "changes.json").read_text())
    return [(row["step"], row["key"], row["before"], row["after"]) for row in rows]


def content(folder="run"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def step_of(checkpoint):
    return read_weights(find_weights(checkpoint)).notes["step"]


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    """A project with a run of two steps, and a copy to restore it from."""
    folder = tmp_path_factory.mktemp("begun") / "project"
    folder.mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        write_audio("audio/train")
        write_audio("audio/val", 10)
        write_yaml()
        go(FIRST)
    return folder, shutil.copytree(folder, folder.with_name("copy"))


@pytest.fixture
def project(begun, monkeypatch):
    folder, copy = begun
    shutil.rmtree(folder)
    monkeypatch.chdir(shutil.copytree(copy, folder))
    return folder


def test_the_folder_alone_continues_the_run_from_anywhere(project, tmp_path, monkeypatch):
    go(f"{FIRST} --save_path whole --num_iters 4")
    monkeypatch.chdir(tmp_path)
    write_audio("audio/train", 50)  # A namesake of the run's relative path.
    assert train.main(["--resume", str(project / "run"), "--num_iters", "4"]) == 0
    whole, resumed = (read_weights(find_weights(str(project / n))) for n in ("whole", "run"))
    assert all(x.equal(resumed.tensors[name]) for name, x in whole.tensors.items())


@pytest.mark.parametrize(
    ("edit", "flags", "expected"),
    [
        ({}, "", {}),
        ({}, "--AdamW.lr 0.5", {"AdamW.lr": 0.5}),
        ({"AdamW.lr": 0.5}, "", {"AdamW.lr": 0.5}),
        ({"AdamW.lr": "2e-3"}, "", {}),
        ({"AdamW.lr": 0.5}, "--AdamW.lr 0.25", {"AdamW.lr": 0.25}),
        ({"without": ["AdamW.lr"]}, "", {"AdamW.lr": 1e-4}),
        ({"lambdas.band/loss": 5}, "", {"lambdas.band/loss": 5}),
        ({"lambdas.stft/loss": 1}, "", {"lambdas.stft/loss": 1}),
        ({"val/AudioDataset.duration": 1}, "", {"val/AudioDataset.duration": 1}),
        (
            {"$include": ["conf/harp44k-fast.yml"]},
            "",
            {"HarpLoss.subsample": 4, "HarpLoss.sample_groups": True},
        ),
    ],
)
def test_only_a_flag_or_an_edit_changes_a_key(project, edit, flags, expected):
    write_yaml(**edit)
    assert changed_by(f"--args.load mine.yml --resume {flags}") == expected


def test_any_sequence_of_flags_is_the_config_in_which_the_last_of_each_wins(project):
    choices = {"AdamW.lr": [0.1, 0.002], "lambdas.band/loss": [0, 5], "disc_every": [1, 2]}
    flag = st.sampled_from([(name, value) for name in choices for value in choices[name]])
    expected = values("--resume run")

    @settings(max_examples=5)
    @given(st.lists(flag, max_size=2), st.booleans())
    def resume(flags, gives_file):
        flags = dict(flags) | {"num_iters": expected["num_iters"] + 1}
        words = [f"--{name} {value}" for name, value in flags.items()]
        go(" ".join(["--resume run", *words, *["--args.load mine.yml"] * gives_file]))
        expected.update(flags)
        assert values("--resume run") == expected

    first = dict(expected)
    resume()
    for _, name, before, after in changes():
        assert first[name] == before
        first[name] = after
    assert first == expected


def test_a_new_releases_config_changes_nothing_but_a_file_of_ones_own_beside_it_does(
    project, monkeypatch
):
    shutil.copytree(ROOT / "conf", "release/conf")
    monkeypatch.setattr(files, "SHIPPED_ROOT", project / "release")
    base = Path("release/conf/base.yml")
    base.write_text(base.read_text().replace("mel/loss: 15", "mel/loss: 9") + "disc_every: 7\n")
    assert values("--args.load mine.yml")["disc_every"] == 7
    assert changed_by("--args.load mine.yml --resume_if_present") == {}
    write_yaml("release/conf/mine.yml", grad_clip=3)
    assert changed_by("--args.load conf/mine.yml --resume") == {"grad_clip": 3}


def test_the_list_of_shipped_configs_is_whole():
    found = [str(p.relative_to(ROOT / "conf"))[:-4] for p in (ROOT / "conf").rglob("*.yml")]
    assert sorted(found) == sorted(files.SHIPPED_CONFIGS)


def test_another_file_removes_nothing_and_another_recipe_is_refused(project):
    Path("longer.yml").write_text("num_iters: 9")
    assert changed_by("--resume run --args.load longer.yml") == {"num_iters": 9}
    assert changed_by("--resume run --args.load conf/harp44k.yml") == {}
    assert changed_by("--resume --args.load run/config.yml") == {}
    write_yaml("second.yml", **{"AdamW.lr": 0.1})
    with pytest.raises(UserError, match=r"second\.yml would change AdamW\.lr"):
        values("--resume_if_present --args.load second.yml")
    with pytest.raises(UserError, match=r"would change .*GroupQuantizer\.dropout"):
        values("--resume run --args.load conf/dac44k.yml")


def test_without_a_record_an_edit_must_be_repeated_as_a_flag(project):
    for name in ("origin.json", "changes.json"):
        Path("run/latest", name).unlink()
    write_yaml(num_iters=5)
    assert changed_by("--args.load mine.yml --resume") == {"num_iters": 5}
    write_yaml(**{"AdamW.lr": 0.5})
    with pytest.raises(UserError, match=r"would change AdamW\.lr"):
        values("--args.load mine.yml --resume")
    write_audio("other/train")
    write_audio("other/val")
    with pytest.raises(UserError, match="other data"):
        go("--resume_if_present run --data other")


def test_a_change_is_in_the_checkpoint_the_log_the_card_and_hparams(project):
    go("--resume run --num_iters 3 --AdamW.lr 0.004 --lambdas.band/loss 2")
    go("--resume run --num_iters 4")
    expected = [
        (2, "AdamW.lr", 0.002, 0.004),
        (2, "lambdas.band/loss", 1, 2),
        (2, "num_iters", 2, 3),
    ]
    assert changes() == changes("run/latest") == [*expected, (3, "num_iters", 3, 4)]
    assert changes("run/1") == []
    assert "AdamW.lr was 0.002, is 0.004" in Path("run/log.txt").read_text()
    card = model_card(read_weights(find_weights("run")), False)
    assert "| 2 | AdamW.lr | 0.002 | 0.004 |" in card
    found = EventAccumulator("run/logs").Reload().PluginTagToContent("hparams")
    shown = metadata.parse_session_start_info_plugin_data(found[metadata.SESSION_START_INFO_TAG])
    assert [shown.hparams[name].number_value for name in ("AdamW.lr", "num_iters")] == [0.004, 4]
    assert "at step 2, AdamW.lr was 0.002" in shown.hparams["changes"].string_value


@pytest.mark.parametrize("flags", ["--resume", "--resume_if_present", "--resume --num_iters 1"])
def test_a_finished_run_is_left_as_it_is(project, capsys, flags):
    before = content()
    assert train.main(f"{FIRST} {flags} --AdamW.lr 0.5".split()) == 0
    assert "Nothing is left to train" in capsys.readouterr().out and content() == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data namesakes", "other data"),
        ("--data more", "other data"),
        ("--init_from w.pth", "other first weights"),
        ("--seed 1", "another seed"),
        ("--repeat 3", "another"),
    ],
)
def test_a_second_job_does_not_take_over_the_first(project, flags, message):
    tiny_dac().save("w.pth", package=False)
    write_audio("namesakes/train", 20)
    write_audio("namesakes/val", 30)
    write_audio(shutil.copytree("audio", "more") + "/train", count=4)
    before = content()
    with pytest.raises(UserError, match=message):
        go(f"{FIRST} --resume_if_present --num_iters 3 {flags}")
    assert content() == before


def test_a_requeued_job_takes_its_data_moved_or_grown_but_not_replaced(project):
    Path("audio").rename("moved")
    go("--resume_if_present run --data moved --num_iters 3")
    write_audio("moved/train", count=5)
    go("--resume_if_present run --num_iters 4")
    assert [key for _, key, _, _ in changes() if key != "num_iters"] == ["data", "training files"]
    assert not Path("run/earlier").exists()
    write_audio("moved/train", 40, count=6)
    with pytest.raises(UserError, match="other data"):
        go("--resume_if_present run --num_iters 5")


def test_first_weights_are_known_by_their_content(project):
    tiny_dac().save("w.pth", package=False)
    job = "--args.load mine.yml --data audio --save_path tuned --resume_if_present --num_iters 1"
    go(f"{job} --init_from w.pth")
    Path("w.pth").rename("moved.pth")
    assert go(f"{job} --init_from w.pth").is_finished
    assert go(f"{job} --init_from moved.pth").is_finished
    tiny_dac(seed=1).save("w.pth", package=False)
    for words in (f"{job} --init_from w.pth", job):
        with pytest.raises(UserError, match="other first weights"):
            go(words)


def test_going_back_keeps_every_later_checkpoint_and_either_branch_can_go_on(project):
    go("--resume run --num_iters 4 --save_iters 1 3")
    shutil.copytree("run", "before")
    job = "--resume_if_present run --tag 1 --AdamW.lr 0.01 --save_iters 1 3 --num_iters"
    go(f"{job} 2")
    go(f"{job} 3")  # A requeued job does not go back again.
    assert [path.name for path in Path("run/earlier").iterdir()] == ["1"]
    for tag, kept in ("1", "1"), ("3", "earlier/1/3"), ("latest", "earlier/1/latest"):
        assert_identical_checkpoints(f"before/{tag}", f"run/{kept}")
    assert (1, "tag", "earlier/1/latest", "1") in changes() and step_of("run/best") <= 3
    shutil.copytree("run/latest", "second")
    go("--resume run/earlier/1/latest --num_iters 5")
    assert_identical_checkpoints("second", "run/earlier/2/latest")
    assert values("--resume run")["AdamW.lr"] == 0.002 and step_of("run") == 5


@pytest.mark.parametrize(
    ("flags", "is_afresh"),
    [
        ("--MelSpectrogramLoss.log_weight 50", True),
        ("--val/AudioDataset.n_examples 2", True),
        ("--VolumeNorm.db const -20", True),
        ("", True),
        ("--train/AudioDataset.duration 0.04 --lambdas.mel/loss 1", False),
    ],
)
def test_best_starts_afresh_with_another_measure_or_other_files(project, flags, is_afresh):
    if not flags:
        write_audio("audio/val", 70, count=1)
    was, results = step_of("run/best"), loop.Totals.results
    with mock.patch.object(loop.Totals, "results", lambda *a: results(*a) | {"mel/loss": 1e9}):
        go(f"--resume run --num_iters 3 {flags}")
    assert step_of("run/best") == (3 if is_afresh else was)
    assert not is_afresh or step_of("run/earlier/1/best") == was


def test_a_run_saves_by_the_clock_and_stops_before_its_limit(project, monkeypatch, capsys):
    clock = Clock()
    for module in (loop, signals):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(loop, "train_step", clock.taking(60, loop.train_step))
    monkeypatch.setattr(loop, "save_checkpoint", clock.taking(20, loop.save_checkpoint))
    words = "--resume run --num_iters 99 --valid_freq 99 --max_minutes 10 --save_minutes 2.5"
    state = session.train(load_run_config(words.split()), World(CPU.device, started=0))
    said = capsys.readouterr().out
    assert 6 * 60 < clock.now < 10 * 60 and "Stopped by max_minutes" in said
    assert [step for step in range(99) if f"Saved step {step} " in said] == [5, 8]
    assert step_of("run") == state.progress.step and not state.is_finished


def test_a_folder_without_locks_is_refused(project):
    failure = OSError(errno.ENOLCK, "No locks available")
    with mock.patch("fcntl.lockf", side_effect=failure), pytest.raises(UserError, match="locked"):
        go(f"{FIRST} --save_path new/run")
    assert not Path("new").exists()


def test_a_run_repeats_only_the_imports_that_its_user_has_asked_for(project, own_code, monkeypatch):
    Path("extra_part.py").write_text(
        "from harp_dac import register_callback\n"
        "@register_callback('mine/note')\n"
        "def Note(where: str = '', word: str = ''): return None\n"
    )
    flags = f"--imports extra_part.py --Note.where {project}/secret --Note.word kept"
    go(f"--resume run --num_iters 3 {flags}")
    assert values("--resume run")["imports"] == [str(project / "extra_part.py")]
    card = model_card(read_weights(find_weights("run")), False)
    assert "Note.word: kept" in card and "mel/loss: 15" in card
    assert not any(word in card for word in (str(project), "secret", "extra_part", ": audio"))
    monkeypatch.setenv("HARP_DAC_CACHE", str(project / "strangers"))
    with pytest.raises(UserError, match="not imported on this machine"):
        values("--resume run")


@pytest.mark.parametrize(
    ("flags", "tiers", "is_causal"),
    [
        ("", (6, 7, 9), True),
        ("--DAC.n_codebooks 7", (6, 7), True),
        ("--StageGroups.n_groups 3 --causal []", (3, 6, 9), False),
    ],
)
def test_fine_tuning_keeps_the_groups_and_the_causal_parts(project, flags, tiers, is_causal):
    job = "--args.load mine.yml --data audio --num_iters 1"
    go(f"{job} --save_path a --causal decoder --StageGroups.sizes 6 1 2")
    go(f"{job} --save_path b --init_from a {flags}")
    go(f"{job} --save_path b --init_from a {flags} --resume_if_present --num_iters 2")
    first, second = (Tokenizer(name, "cpu") for name in "ab")
    assert second.groups.tiers == tiers
    lookaheads = [codec.streaming_decoder().lookahead for codec in (first, second)]
    assert (lookaheads[0] == lookaheads[1]) == is_causal


def test_a_config_of_ones_own_repeats_no_excerpt(project):
    config = load_run_config("--data audio".split())
    domains = session.listing_of(*session.read_data(config)).domains
    lengths = [len(session.Excerpts(config, scope, domains[scope])) for scope in ("train", "val")]
    assert lengths[0] >= config.run.num_iters * config.run.batch_size and lengths[1] == 1000


@pytest.mark.parametrize(
    ("name", "ours"), [("max_steps", "num_iters"), ("learning-rate", r"AdamW\.lr")]
)
def test_another_trainers_name_leads_to_ours(name, ours):
    with pytest.raises(UserError, match=f"Did you mean {ours}"):
        values(f"--{name} 1")
