"""The config against argbind itself, and the files, flags and sizes that it refuses."""

import json
import re
import resource
import subprocess
import sys

import awkward
import pytest
import soundfile
from helpers import ROOT, flags
from hypothesis import given
from hypothesis import strategies as st

from harp_dac.config import schema, sections
from harp_dac.config.checks import check_model, check_run
from harp_dac.config.flags import help_text, shown_default
from harp_dac.config.resolve import load_config
from harp_dac.config.values import allowed
from harp_dac.support.errors import UserError
from harp_dac.train import main


def load(tmp_path, text, *more, encoding="utf-8"):
    """Load `text` as the config file c.yml, followed by `more` flags."""
    (tmp_path / "c.yml").write_text(text, encoding=encoding)
    return load_config(["--args.load", str(tmp_path / "c.yml"), *more])


@pytest.mark.parametrize("path", sorted((ROOT / "conf").rglob("*.yml")), ids=lambda p: p.stem)
def test_every_shipped_config_loads_from_any_folder(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = load_config(["--args.load", str(path.relative_to(ROOT))])
    check_run(config, 1)
    check_model(config)
    assert load(tmp_path, config.to_yaml()).values == config.values


def test_the_papers_recipe_and_its_baseline():
    harp = load_config(["--args.load", "conf/harp44k.yml"]).values
    dac = load_config(["--args.load", "conf/dac44k.yml"]).values
    assert harp["batch_size"] == 16
    assert harp["num_iters"] == 10**6
    assert harp["train/AudioDataset.duration"] == 1
    assert harp["lambdas"] == dac["lambdas"] | {"band/loss": 5}
    differing = {name for name in harp if harp[name] != dac[name]}
    assert differing == {"lambdas", "save_path", "GroupQuantizer.dropout", "DAC.quantizer_dropout"}


@pytest.mark.parametrize(
    "more", [[], ["--AdamW.lr", "3"], ["--generator/AdamW.lr", "4", "--AdamW.eps=5"]]
)
def test_scopes_and_precedence_are_argbinds(tmp_path, more):
    (tmp_path / "base.yml").write_text("AdamW.lr: 1.0\nAdamW.eps: 0.5\n")
    config = load(tmp_path, "$include: [base.yml]\ndiscriminator/AdamW.lr: 2.0\n", *more)
    program = """
import argbind, json
@argbind.bind("generator", "discriminator")
def AdamW(lr: float = 1e-3, eps: float = 1e-8): return [lr, eps]
args, found = argbind.parse_args(), []
for scope in ("generator", "discriminator"):
    with argbind.scope(args, scope): found.append(AdamW())
print(json.dumps(found))"""
    theirs = subprocess.check_output(
        [sys.executable, "-c", program, "--args.load", "c.yml", *more], cwd=tmp_path
    )
    ours = [config.section(sections.AdamW, scope) for scope in ("generator", "discriminator")]
    assert [[section.lr, section.eps] for section in ours] == json.loads(theirs)


def test_includes_written_from_dacs_root_find_dacs_base_not_ours(tmp_path):
    (tmp_path / "conf/size").mkdir(parents=True)
    (tmp_path / "conf/base.yml").write_text("batch_size: 72\ntest/AudioDataset.duration: 10\n")
    (tmp_path / "conf/size/small.yml").write_text("$include:\n  - conf/base.yml\n")
    config = load_config(["--args.load", str(tmp_path / "conf/size/small.yml")])
    assert config.run.batch_size == 72
    assert not config.run.has_band_loss
    assert config.values["GroupQuantizer.codebook_update"] == "gradient"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_values_as_people_write_them(tmp_path, monkeypatch, encoding):
    monkeypatch.setenv("AUDIO", "/audio")
    monkeypatch.setenv("HOME", "/home/u")
    text = (
        "$vars: {NAME: no}\r\nAdamW.lr: 1e-4\nnum_iters: 1e6\nsave_path: ~/$NAME/010\n"
        "tag: 010\namp: true\n"
        "train/build_dataset.folders: {a: [$AUDIO/x], b: '${AUDIO}2'}\n"
        "VolumeNorm.db: [const, -16]\n"
    )
    values = load(tmp_path, text, "--amp", "false", encoding=encoding).values
    assert values["AdamW.lr"] == 1e-4  # YAML's own rules would read it as text.
    assert values["num_iters"] == 10**6
    assert values["amp"] is False
    assert values["save_path"] == "/home/u/no/010"  # They would read "no" as false,
    assert values["tag"] == "010"  # and this as 8.
    assert values["train/build_dataset.folders"] == {"a": ["/audio/x"], "b": ["/audio2"]}
    assert values["VolumeNorm.db"] == ["const", -16]


@pytest.mark.parametrize("words", [["2", "4"], ["2 4"], ["2,4"], ["[2, 4]"], ["[2,", "4]"]])
def test_lists_by_flag(words):
    config = load_config(["--DAC.encoder_rates", *words, "--resume"])
    assert config.values["DAC.encoder_rates"] == [2, 4]


def test_lambdas_are_replaced_whole_or_changed_one_by_one():
    def lambdas(*more):
        return load_config(["--args.load", "conf/harp44k.yml", *more]).run.lambdas

    assert lambdas("--lambdas", "mel/loss=2 stft/loss=1e-1") == {"mel/loss": 2, "stft/loss": 0.1}
    assert lambdas("--lambdas.band/loss", "400") == lambdas() | {"band/loss": 400}


PRINTABLE_TEXT = st.text(st.characters(exclude_categories=["Cs", "Cc"]), min_size=1)


@given(PRINTABLE_TEXT.filter(lambda text: not text.startswith("~")))
def test_any_text_survives_the_saved_config(tmp_path_factory, text):
    saved = load_config([]).updated({"save_path": text}).to_yaml()
    assert load(tmp_path_factory.getbasetemp(), saved).run.save_path == text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("batch_sise: 3", "c.yml: unknown key batch_sise. Did you mean batch_size"),
        ("trian/AudioDataset.duration: 3", "Did you mean train/AudioDataset.duration"),
        ("DAC: {n_codebooks: 3}", "write DAC.n_codebooks"),
        ("lambdas: {mel/los: 1}", "unknown loss mel/los. Did you mean mel/loss"),
        ("$include: [c.yml]", "include cycle"),
        ("$include: [conf/harp44.yml]", "Did you mean conf/harp44k.yml"),
        ("seed: 1\nseed: 2", "line 2: seed is set twice"),
        ("seed: [1", "not valid YAML"),
        ("seed: &a [*a]", "contains itself"),
        ("- seed", "key: value"),
        ("seed: !!python/object/apply:os.getcwd []", "tag .* is not allowed"),
        ("save_path: $NOT_SET_ANYWHERE/x", "NOT_SET_ANYWHERE is not set"),
        ("AdamW.lr: .nan", "AdamW.lr: expected a number"),
        ("batch_size:", "batch_size: expected a single value, got nothing"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--num_iter 3", "unknown flag --num_iter. Did you mean num_iters"),
        ("--batch_size 2.5", "whole number"),
        ("--batch_size", "needs a value"),
        ("--GroupQuantizer.dropout 1.5", "at most 1"),
        ("--precision fp8", "not one of fp32, bf16, fp16"),
        ("--StageGroups.sizes 3 3 2", "add up to 8 stages, but the model has 9"),
        ("--nproc 3", "cannot be divided among 3"),
        ("--DAC.decoder_rates 8 4", "same product"),
        ("--AudioDataset.duration 0.001", "shorter than the longest STFT window"),
        ("--MelSpectrogramLoss.n_mels 5", "1 values for 2 window_lengths"),
        ("--build_transform.augment VolumeNrom", "Did you mean VolumeNorm"),
        ("--lambdas mel/loss=0", "every loss has weight 0"),
        ("--HarpLoss.sample_groups true --HarpLoss.compare alone", "sample_groups needs"),
        ("--architecture bscodec", "takes no band loss"),
        ("", "--data FOLDER"),
        ("--data nowhere", "nowhere: no such folder"),
    ],
)
def test_a_bad_flag_is_refused_before_any_model(words, message, tmp_path, monkeypatch):
    monkeypatch.delattr("dac.DAC")  # Building a model would now raise another error.
    with pytest.raises(UserError, match=message):
        main([*flags(save_path=tmp_path), *words.split()])


def test_help_and_the_reference_give_every_key_its_default_and_its_allowed_values():
    text = " ".join(help_text().split())
    page = (ROOT / "docs/config.md").read_text()
    keys = [key for owner in schema.OWN_SECTIONS for key in schema.keys_of(owner)]
    for key in keys:
        values = allowed(key.type, key.limits)
        assert f"--{key.name} " in text and f"<{values}>" in text
        assert f"| `{key.name}` | `{shown_default(key)}` | {key.help} | {values} |" in page
    assert "<fp32, bf16, fp16, or null>" in text and "<number at least 0 and below 1>" in text


@pytest.mark.slow
def test_what_is_past_a_limit_is_refused_under_a_cap_on_memory_and_time(tmp_path):
    # Written out, these aliases would be 9**9 values, and these includes 2**30 files.
    levels = [f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(9)]
    (tmp_path / "aliases.yml").write_text("\n".join(["a0: &a0 [1, 1]", *levels]))
    for n in range(30):
        (tmp_path / f"{n}.yml").write_text(f"$include: [{n + 1}.yml, {n + 1}.yml]")
    (tmp_path / "30.yml").write_text("seed: 1")
    (tmp_path / "slow").mkdir()
    for name in "ab":
        soundfile.write(tmp_path / f"slow/{name}.wav", awkward.SOUND, 1)
    keys = "batch_size AudioDataset.duration DAC.sample_rate DAC.decoder_dim HarpLoss.n_fft nproc"
    # Each command is given with words that its refusal must contain.
    cases = {f"train --{key} 1e9": key for key in keys.split()} | {
        "train --MelSpectrogramLoss.window_lengths 1e9": "window_lengths",
        "train --batch_size 60000 --AudioDataset.duration 500": "batch_size x",
        "train --DAC.encoder_rates" + " 2" * 12 + " --DAC.decoder_rates 64 64": "encoder_rates",
        "train --args.load aliases.yml": "aliases.yml: more than",
        "train --args.load 0.yml": "$include reads over",
        "train --data slow": "unreadable",
        "analyze --tone_seconds 1e9": "--tone_seconds: must be at most 60",
        "evaluate --sample_rate 1000000000": "--sample_rate: must be at most",
    }
    program = (
        "import sys, harp_dac.__main__ as command, harp_dac\n"
        "for line in sys.argv[1:]:\n"
        "    try: command.main(line.split())\n"
        "    except harp_dac.UserError as error: print('refused:', error)"
    )

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30, 2 * 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    words = [sys.executable, "-c", program, *cases]
    done = subprocess.run(words, cwd=tmp_path, preexec_fn=cap, capture_output=True, text=True)
    refusals = [line for line in done.stdout.splitlines() if line.startswith("refused:")]
    assert len(refusals) == len(cases), done.stderr
    for (command, expected), refusal in zip(cases.items(), refusals, strict=True):
        assert expected in refusal, command


def test_a_no_break_space_is_named_where_yaml_would_misread_it(tmp_path):
    text = "num_iters: 7 # steps\nsave_iters: [ 1, 2 ] \nlambdas:\n  mel/loss: 3\nval_idx:\n  - 4\n"
    for space in re.finditer(" (?!steps)", text):
        with pytest.raises(UserError, match=r"line \d: .* no-break"):
            load(tmp_path, f"{text[: space.start()]}\xa0{text[space.end() :]}")
    assert load(tmp_path, "save_path: a\xa0-\xa0b\n").run.save_path == "a\xa0-\xa0b"


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "cp1252"])
def test_a_config_that_is_not_utf8_is_refused_with_the_remedy(tmp_path, encoding):
    (tmp_path / "c.yml").write_bytes("save_path: café".encode(encoding))
    with pytest.raises(UserError, match="Save it as UTF-8"):
        load_config(["--args.load", str(tmp_path / "c.yml")])


@pytest.mark.parametrize(
    ("value", "cause"),
    [("[" * 9000, "nested more than 100 deep"), ("[" + "1," * 10**6, "more than 200,000 values")],
    ids=["deep", "long"],
)
def test_a_config_over_a_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch, value, cause):
    monkeypatch.setattr("yaml.SafeLoader.construct_document", None)
    with pytest.raises(UserError, match=cause):
        load(tmp_path, f"val_idx: {value}")
