"""A fine-tuning run is judged against the weights that it started from."""

from unittest import mock

import numpy as np
import pytest
import torch
from codecs_for_tests import lively_dac
from helpers import noise, tiny_state, train_here
from pesq import pesq
from pystoi import stoi
from speech import SENTENCES, spoken
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from harp_dac.coding.weights.loading import find_weights, read_weights
from harp_dac.training.run import validation
from harp_dac.training.run.baseline import find_harms
from harp_dac.training.run.validation import Totals

START = {"mel/loss": 2.0, "mel/tier_1": 2.5, "si_sdr/tier_1": 1.0, "si_sdr/tier_4": 7.0}
START |= {"stft/loss": 3.0, "waveform/loss": 0.03}


@pytest.fixture
def tune(collection, here):
    """Fine-tune with scripted validations: each is the start's, but for the scores given."""
    lively_dac().save("start.pth", package=False)

    def run(*scores, **keys):
        scripted, results = iter(scores), Totals.results

        def given(*arguments):
            values = results(*arguments)
            fixed = {name: 1.0 for name in values if name.startswith(("mel/", "si_sdr/"))}
            return values | fixed | START | next(scripted)

        keys = {"init_from": "start.pth", "disc_warmup": 0, "valid_freq": 1} | keys
        with mock.patch.object(Totals, "results", given):
            return train_here(keys=keys, data=collection, save_path="run")

    return run


def tensors(source):
    return read_weights(find_weights(source)).tensors


def step_of(source):
    return read_weights(find_weights(source)).notes["step"]


def test_a_lower_mel_distance_does_not_buy_a_loss_in_another_score(tune, capsys):
    tune({}, {"mel/loss": 1.9}, {"mel/loss": 1.5, "si_sdr/tier_4": 5.6}, num_iters=2)
    assert (step_of("run/best"), step_of("run/latest")) == (1, 2)
    closing = capsys.readouterr().out.splitlines()[-1]
    assert "WORSE than its start in SI-SDR at tier 4 (-1.40). run/best is step 1." in closing
    logged = EventAccumulator("run/logs").Reload().Scalars("against_start/si_sdr/tier_4/val")
    assert [(own.step, round(own.value, 3)) for own in logged] == [(1, 0), (2, -1.4)]


def test_best_is_the_start_if_nothing_qualifies_and_stays_so_on_a_resume(tune, capsys):
    harmed = {"mel/loss": 1.5, "mel/tier_1": 2.6}
    tune({}, harmed, num_iters=1)
    tune(harmed, num_iters=2, resume=True)
    torch.testing.assert_close(tensors("run/best"), tensors("start.pth"), rtol=0, atol=0)
    assert "so run/best is the start" in capsys.readouterr().out.splitlines()[-1]


def test_another_validation_measures_the_start_again(tune):
    tune({}, {"mel/loss": 1.5}, num_iters=1)
    trained, measured, measure = tensors("run/latest"), [], Totals.measure

    def recorded(totals, state, *arguments):
        measured.append(state.generator.decoder.model[0].bias.clone())
        measure(totals, state, *arguments)

    with mock.patch.object(Totals, "measure", recorded):
        keys = {"val/AudioDataset.n_examples": 2, "AdamW.lr": 0}
        tune({"si_sdr/tier_1": 3.0}, {"mel/loss": 1.0}, num_iters=2, resume=True, **keys)
    biases = [own["decoder.model.0.bias"] for own in (tensors("start.pth"), trained)]
    torch.testing.assert_close(measured, biases, rtol=0, atol=0)
    assert (step_of("run/best"), step_of("run/earlier/1/best")) == (0, 1)


def test_a_held_generator_waits_for_its_discriminator(tune):
    keys = {"disc_warmup": 2, "hold_generator": True, "save_iters": [2], "lr_warmup": 4}
    state = tune({}, {}, valid_freq=9, num_iters=3, **keys)
    torch.testing.assert_close(tensors("run/2"), tensors("start.pth"), rtol=0, atol=0)
    assert not torch.equal(*(tensors(n)["decoder.model.0.bias"] for n in ("run", "start.pth")))
    assert state.optimizer_g.learning_rate == pytest.approx(1e-4 * 2 / 4, rel=1e-3)
    assert state.progress.skipped_steps == 0


@pytest.mark.parametrize("seed", range(5))
def test_only_a_clear_change_for_the_worse_is_harm(seed):
    rng = np.random.default_rng(seed)
    start = START | {"pesq/tier_1": 2.2, "stoi/tier_2": 0.9}
    del start["mel/loss"]
    better = {n: 1 if n.startswith(("si_sdr", "pesq", "stoi")) else -1 for n in start}
    improved = {n: x * (1 + better[n] * rng.uniform(-0.004, 0.5)) for n, x in start.items()}
    assert find_harms(start, improved) == []
    for name, value in start.items():
        worse = improved | {name: value * (1 - better[name] * rng.uniform(0.25, 1))}
        assert len(find_harms(start, worse)) == 1
    assert find_harms({"si_sdr/tier_1": -35.0}, {"si_sdr/tier_1": -50.0}) == []


def test_pesq_and_stoi_are_their_packages():
    clip = spoken(SENTENCES[1])
    state = tiny_state(keys={"val_metrics": ["pesq", "stoi"], "DAC.sample_rate": 16000})
    audio = torch.tensor(clip)[None, None]
    tiers = torch.stack([audio + level * noise(1, audio.shape[2]) for level in (0.3, 0.1, 0.03, 0)])
    z, _, quantized = validation._code(state, audio)
    totals = Totals()
    with mock.patch.object(validation, "_code", return_value=(z, tiers, quantized)):
        totals.measure(state, audio)
    found = totals.results(state)
    for tier, decoded in enumerate(tiers[:, 0, 0].numpy(), 1):
        assert found[f"pesq/tier_{tier}"] == pytest.approx(pesq(16000, clip, decoded), 1e-3)
        assert found[f"stoi/tier_{tier}"] == pytest.approx(stoi(clip, decoded, 16000), 1e-3)
