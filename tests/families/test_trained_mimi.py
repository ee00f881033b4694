"""Mimi's released weights, against `transformers` itself."""

import numpy as np
import pytest
import soundfile
import torch
import transformers
import yaml
from seanets import assert_close, own_codes, own_decode
from speech import from_hub

from harp_dac import Harp, Tokenizer
from harp_dac.coding.weights.loading import find_weights, read_weights
from harp_dac.data.synthetic import write_collection
from harp_dac.training.run.card import model_card

pytestmark = pytest.mark.slow
NAME = "kyutai/mimi"


@pytest.fixture(scope="module")
def pair():
    codec = from_hub(Tokenizer, NAME)
    return transformers.MimiModel.from_pretrained(NAME), codec


def test_its_codes_and_audio_are_the_librarys_beyond_the_attention_window(pair, tmp_path):
    model, codec = pair
    write_collection(tmp_path, 5, 24000)
    clips = [soundfile.read(path, dtype="float32")[0] for path in sorted(tmp_path.rglob("*.wav"))]
    audio = np.concatenate(clips)[: 12 * 24000 - 777]
    tokens = codec.encode(audio)
    expected = own_codes(model, audio)
    assert (tokens.codes[0] == expected).all(0).mean() > 0.98  # The rest may be ties.
    assert_close(codec.decode(expected)[0], own_decode(model, expected))
    assert codec.groups.bitrates == (1100, 2200, 3300, 4400)

    out = Harp(model.train(), dropout=0.0)(torch.tensor(audio[:24960])[None, None])
    assert (out["codes"][0].numpy() == expected[:, :13]).all(0).mean() > 0.9


def test_its_card_keeps_its_licence_and_credit(pair):
    card = model_card(read_weights(find_weights(NAME)), is_transformers=True)
    front = yaml.safe_load(card.split("---")[1])
    assert (front["license"], front["base_model"]) == ("cc-by-4.0", NAME)
    assert "Kyutai" in card
