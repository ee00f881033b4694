"""`convert reshape`, judged by what stock DAC makes of the file that it writes."""

import shlex

import dac
import numpy as np
import pytest
import torch
import transformers
from codecs_for_tests import ODD, lively_dac, saved, stock, white
from converting import run
from helpers import TINY, flags, noise, tiny_dac
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import normalize

from harp_dac import Tokenizer, UserError, train
from harp_dac.data.audio.streams import read_mono
from harp_dac.init.start import start_as_transform
from harp_dac.method.groups import StageGroups
from harp_dac.method.measures import si_sdr
from harp_dac.reshaping.codebooks import _merged, with_entries
from harp_dac.reshaping.frame_rate import halved, with_smallest_latent


@pytest.fixture(autouse=True)
def few_clips(monkeypatch):
    monkeypatch.setattr("harp_dac.reshaping.job._DECODED_CLIPS", 4)


def reshaped(model, folder, *words):
    run("reshape", saved(model, folder / "old.pth"), "--output", folder / "new.pth", *words)
    return dac.DAC.load(folder / "new.pth", strict=True).eval()


def agreement(found, expected):
    return 10 * np.log10(np.square(expected).sum() / (np.square(found - expected).sum() + 1e-30))


def in_old_order(codes, times):
    for _ in range(times):
        codes = codes.reshape(-1, 2, codes.shape[1]).transpose(0, 2, 1).reshape(len(codes) // 2, -1)
    return codes


@settings(max_examples=8)
@given(
    rates=st.lists(st.integers(2, 5), min_size=1, max_size=2),
    widths=st.lists(st.integers(2, 4), min_size=1, max_size=3),
    latent_dim=st.sampled_from([4, 40]),
    times=st.integers(1, 2),
)
def test_halving_keeps_the_codes_and_the_audio(rates, widths, latent_dim, times):
    shape = {"encoder_rates": rates, "decoder_rates": rates[::-1], "latent_dim": latent_dim}
    new = old = lively_dac(**shape, n_codebooks=len(widths), codebook_dim=widths)
    for _ in range(times):
        new = halved(new)
    new = with_smallest_latent(new)
    samples = white(10 * int(new.hop_length))
    (codes, audio), (old_codes, old_audio) = stock(new, samples), stock(old, samples)
    assert np.array_equal(in_old_order(codes, times), old_codes)
    assert agreement(audio, old_audio) > 90
    assert new.latent_dim == min(latent_dim, 2 * sum(widths) + len(widths)) << times


def test_a_halved_model_can_learn_in_every_layer_and_exports(tmp_path, capsys):
    old = lively_dac(encoder_dim=8, n_codebooks=2)
    new = reshaped(old, tmp_path, "--halve_frame_rate")
    assert "Tiers of 2, 4 codebooks" in capsys.readouterr().out
    assert (new.hop_length, new.latent_dim) == (128, 36)
    run("export", tmp_path / "new.pth", "--transformers", "--output", tmp_path / "hf")
    theirs, audio = transformers.DacModel.from_pretrained(tmp_path / "hf"), noise()
    torch.testing.assert_close(theirs(audio).audio_values, old(audio)["audio"][:, 0])

    optimizer = torch.optim.SGD(new.parameters(), 0.1)
    for _ in range(2):  # The first step opens the new residual units.
        optimizer.zero_grad()
        out = new(audio)
        ((out["audio"] - audio).square().mean() + out["vq/codebook_loss"]).backward()
        optimizer.step()
    assert [name for name, p in new.named_parameters() if not p.grad.any()] == []


def test_a_halved_model_runs_in_fp16_as_well_as_its_source():
    old, audio = lively_dac(), noise()
    new = halved(old)
    errors = []
    with torch.no_grad():
        for model in old, new:
            z = model.encoder(audio)
            expected = z, model.decoder(z)
            found = model.half().encoder(audio.half()), model.decoder(z.half())
            pairs = zip(found, expected, strict=True)
            errors.append([agreement(a.float().numpy(), b.numpy()) for a, b in pairs])
    assert (np.array(errors[1]) > np.array(errors[0]) - 6).all()


def test_another_sample_rate_keeps_the_weights_and_refuses_old_tokens(tmp_path):
    old = lively_dac()
    new = reshaped(old, tmp_path, "--sample_rate", 48000)
    assert new.sample_rate == 48000
    torch.testing.assert_close(new.state_dict(), old.state_dict(), rtol=0, atol=0)
    tokens = Tokenizer(tmp_path / "old.pth", "cpu").encode(white(999))
    with pytest.raises(UserError, match="at 44100 Hz, and these weights are at 48000"):
        Tokenizer(tmp_path / "new.pth", "cpu").decode(tokens)


def test_fewer_stages_keep_their_codes_and_tiers(tmp_path):
    old, samples = lively_dac(**ODD, codebook_dim=[2, 3, 4] * 3), white(1600)
    new = reshaped(old, tmp_path, "--n_codebooks", 6)
    assert np.array_equal(stock(new, samples)[0], stock(old, samples)[0][:6])
    assert Tokenizer(tmp_path / "new.pth", "cpu").groups.tiers == (3, 5, 6)


@pytest.fixture(scope="module")
def working(collection):
    """A transform codec that is fitted to the collection, and a score on other recordings."""

    def clips(part):
        files = sorted((collection / part).rglob("*.wav"))
        audio = [np.concatenate(list(read_mono(str(file), 44100)), 1)[:, :16000] for file in files]
        audio = torch.from_numpy(np.stack(audio))
        return 0.15 * audio / audio.std(-1, keepdim=True)

    model = tiny_dac(encoder_dim=16, decoder_dim=256, n_codebooks=3, codebook_size=32)
    start_as_transform(model, StageGroups.for_model(model), clips("train"), 0)
    held_out = clips("val")

    @torch.no_grad()
    def score(codec):
        return si_sdr(codec.eval()(held_out)["audio"], held_out).mean().item()

    return model.eval(), score


@pytest.mark.slow
def test_new_stages_keep_the_old_codes_and_improve_the_audio(working, collection, tmp_path):
    old, score = working
    new = reshaped(old, tmp_path, "--n_codebooks", 5, "--data", collection)
    assert np.array_equal(stock(new, white(999))[0][:3], stock(old, white(999))[0])
    assert score(new) > score(old)
    assert Tokenizer(tmp_path / "new.pth", "cpu").groups.tiers == (1, 2, 3, 5)


@pytest.mark.slow
def test_a_new_stage_that_would_do_harm_starts_silent(collection, tmp_path, monkeypatch):
    # Every change of the latent is made to count as harm.
    old, samples = lively_dac(), white(999)
    seen = []

    def scores(model, z, audio):
        seen.append(z)
        return -(z - seen[0]).abs().sum().expand(2)

    monkeypatch.setattr("harp_dac.reshaping.codebooks._scores", scores)
    new = reshaped(old, tmp_path, "--n_codebooks", 10, "--data", collection)
    np.testing.assert_allclose(stock(new, samples)[1], stock(old, samples)[1], atol=1e-6)


@pytest.mark.slow
def test_quality_follows_the_number_of_entries(working, collection, tmp_path_factory):
    old, score = working
    fewer, more = (
        reshaped(old, tmp_path_factory.mktemp("size"), "--codebook_size", n, "--data", collection)
        for n in (16, 64)
    )
    assert score(old) - 3 < score(fewer) < score(old) < score(more)
    for part in ("encoder", "decoder"):
        found, expected = (getattr(model, part).state_dict() for model in (fewer, old))
        torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_merging_gives_up_unused_entries_first():
    old = lively_dac(n_codebooks=1)
    with torch.no_grad():
        latents = old.encoder(noise(2, 256))
        z, codes, *_ = old.quantizer(latents)
        new = with_entries(old, len(codes.unique()), latents)
        torch.testing.assert_close(new.quantizer(latents)[0], z, rtol=0.02, atol=0.01)


@settings(max_examples=10)
@given(seed=st.integers(0, 999), size=st.integers(2, 39))
def test_merging_in_rounds_loses_as_little_as_merging_pair_by_pair(seed, size):
    torch.manual_seed(seed)
    entries, counts = normalize(torch.randn(40, 8)), torch.randint(1, 50, (40,))
    rows, uses = list(entries), counts.tolist()
    while len(rows) > size:
        units, inverses = normalize(torch.stack(rows)), 1 / torch.tensor(uses)
        costs = torch.cdist(units, units).square() / (inverses[:, None] + inverses)
        a, b = sorted(divmod(int(costs.fill_diagonal_(torch.inf).argmin()), len(rows)))
        row, use = rows.pop(b), uses.pop(b)
        rows[a], uses[a] = (uses[a] * rows[a] + use * row) / (uses[a] + use), uses[a] + use

    def loss(merged):
        assert len(merged) == size
        return (counts * torch.cdist(entries, normalize(merged)).amin(1).square()).sum()

    assert loss(_merged(entries, counts, size)) < 1.05 * loss(torch.stack(rows))


def test_resizing_never_compares_all_frames_or_entries_at_once(monkeypatch):
    monkeypatch.setattr("harp_dac.reshaping.models._SCORES_AT_ONCE", 2**14)
    old = lively_dac(n_codebooks=1, codebook_size=512, latent_dim=4)
    sizes = []

    class Sizes(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            sizes.append(result.numel() if torch.is_tensor(result) else 0)
            return result

    with Sizes():
        new = with_entries(old, 500, torch.randn(1, 4, 2048))
    assert new.codebook_size == 500 and max(sizes) == 2**14


def test_a_narrower_decoder_finds_the_channels_in_use_and_keeps_the_tokens(tmp_path):
    """The wide decoder is a narrow one, with as many channels again that nothing reads."""
    narrow, wide = lively_dac(), lively_dac(decoder_dim=32)
    state = narrow.state_dict()
    for name, tensor in wide.state_dict().items():
        own = state[name]
        odd = tuple(
            slice(1, None, 2) if a != b else slice(None)
            for a, b in zip(tensor.shape, own.shape, strict=True)
        )
        is_transposed = ".block.1.weight" in name and name.count("block") == 1
        if name.startswith("decoder") and name.endswith(
            "weight_g" if is_transposed else "weight_v"
        ):
            tensor[(odd[0], ...) if not is_transposed else ...] = 0
        if is_transposed and name.startswith("decoder") and name.endswith("weight_v"):
            tensor[odd[0]] = 0
        tensor[odd] = own
    samples = white(2000)
    expected = stock(narrow, samples)[1]
    assert agreement(stock(wide, samples)[1], expected) > 90
    new = reshaped(wide, tmp_path, "--decoder_dim", 16)
    assert new.decoder_dim == 16 and agreement(stock(new, samples)[1], expected) > 60
    before, after = (Tokenizer(tmp_path / name, "cpu") for name in ("old.pth", "new.pth"))
    assert before.fingerprint == after.fingerprint


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "--decoder_dim 8",
        "--halve_frame_rate --sample_rate 24000 --n_codebooks 9 --codebook_size 8 --decoder_dim 16",
    ],
)
def test_the_printed_command_fine_tunes_the_result(words, collection, tmp_path, capsys):
    new = reshaped(lively_dac(), tmp_path, *words.split(), "--data", collection)
    command = shlex.split(capsys.readouterr().out.splitlines()[-2])
    assert command[:3] == ["python", "-m", "harp_dac.train"]
    shrunk = flags(num_iters=2, save_path=tmp_path / "run", **{"AudioDataset.duration": 0.06})[2:]
    pairs = zip(shrunk[::2], shrunk[1::2], strict=True)
    shrunk = [word for pair in pairs if not pair[0].startswith("--DAC") for word in pair]
    train.main([*command[3:], *shrunk, "--train/AudioDataset.duration", "0.06"])
    tuned = Tokenizer(tmp_path / "run", "cpu")
    start = Tokenizer(tmp_path / "new.pth", "cpu")
    assert tuned.groups == start.groups
    assert (tuned.fingerprint == start.fingerprint) == (words == "--decoder_dim 8")
    assert not tuned.codec.model.decoder.model[0].bias.equal(new.decoder.model[0].bias)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "nothing to change"),
        (f"--codebook_size {TINY['DAC.codebook_size']}", "nothing to change"),
        ("--decoder_dim 6", "multiple of 4"),
        ("--decoder_dim 32", "between 1 and 16"),
        ("--sample_rate 44", "between 1000 and"),
        ("--codebook_size 1", "between 2 and"),
        ("--codebook_size 8", "needs --data"),
        ("--n_codebooks 10", "needs --data"),
        ("--n_codebooks 10 --data nowhere", "--data nowhere: no such"),
        ("--halve_frame_rate " * 30, "too often"),
    ],
)
def test_a_shape_that_cannot_be_made_gets_its_cause_and_no_file(words, message, tmp_path):
    with pytest.raises(UserError, match=message):
        reshaped(tiny_dac(), tmp_path, *words.split())
    assert [path.name for path in tmp_path.iterdir()] == ["old.pth"]


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "new.pth").write_text("mine")
    with pytest.raises(UserError, match="exists"):
        reshaped(tiny_dac(), tmp_path, "--halve_frame_rate")
    assert (tmp_path / "new.pth").read_text() == "mine"
