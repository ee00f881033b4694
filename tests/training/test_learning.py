"""Short, seeded runs that must learn, and that must not once their gradient is cut."""

import pytest
import torch
from helpers import CPU, noise, tiny_state

from harp_dac.init.start import start_as_transform
from harp_dac.training.run.validation import Totals
from harp_dac.training.step.update import train_step
from harp_dac.variants.leakage import Leakage

pytestmark = pytest.mark.slow
SMALL = {"DAC.encoder_rates": [4, 4], "DAC.decoder_rates": [4, 4], "DAC.n_codebooks": 4}
SMALL |= {"DAC.encoder_dim": 4, "DAC.codebook_size": 64, "HarpLoss.n_fft": 256}
SMALL |= {"HarpLoss.n_mels": 20, "HarpLoss.hop_length": 128}
SMALL |= {"lambdas.adv/gen_loss": 0, "lambdas.adv/feat_loss": 0, "AdamW.lr": 0.01}


def pink(seed, clips=4, length=512):
    spectrum = torch.fft.rfft(noise(clips, length, seed))
    return torch.fft.irfft(spectrum / (1 + 30 * torch.fft.rfftfreq(length)))


def before_and_after(state, steps):
    def held_out():
        totals = Totals()
        totals.measure(state, pink(10**6, length=4096))
        return totals.results(state)

    before = held_out()
    for step in range(steps):
        train_step(state, CPU, pink(step))
    return before, held_out()


@pytest.mark.parametrize("is_cut", [False, True])
def test_training_improves_held_out_audio(is_cut):
    state = tiny_state(keys=SMALL | {"lambdas.si_sdr/loss": 3, "HarpLoss.subsample": 4})
    start_as_transform(state.generator, state.groups, None)
    if is_cut:
        state.generator.decoder.register_full_backward_pre_hook(lambda _, g: (0 * g[0],))
    before, after = before_and_after(state, 25)
    gains = after["si_sdr/tier_4"] - before["si_sdr/tier_4"], before["mel/loss"] - after["mel/loss"]
    assert (gains[0] > 15 and gains[1] > 0.5) != is_cut


@pytest.mark.parametrize("is_cut", [False, True])
def test_the_ordered_recipe_orders(is_cut, monkeypatch):
    state = tiny_state("harp44k-ordered", SMALL | {"lambdas.si_sdr/loss": 1})
    start_as_transform(state.generator, state.groups, None)
    if is_cut:
        score = Leakage.score
        monkeypatch.setattr(Leakage, "score", lambda *arguments: score(*arguments).detach())
    _, after = before_and_after(state, 40)
    centroids = [after[f"centroid/group_{group}"] for group in range(4)]
    assert (centroids == sorted(centroids) and centroids[3] - centroids[0] > 0.36) != is_cut
