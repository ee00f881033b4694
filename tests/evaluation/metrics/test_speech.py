"""A speech model's layers, against `transformers`."""

import pytest
import torch
import transformers

from harp_dac.evaluation.metrics.speech import SpeechModel


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("family", ["wav2vec2", "hubert", "wavlm"])
def test_a_layer_is_that_of_hidden_states(family, is_large, tmp_path):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(
        family,
        hidden_size=16,
        num_hidden_layers=2,
        num_attention_heads=2,
        intermediate_size=16,
        conv_dim=[8] * 7,
        num_conv_pos_embedding_groups=2,
        do_stable_layer_norm=is_large,
        add_adapter=family == "wavlm",
    )
    model = transformers.AutoModel.from_config(config).eval().requires_grad_(False)
    model.encoder.layer_norm.weight.uniform_(0.05, 2)  # as if trained
    model.save_pretrained(tmp_path)
    transformers.Wav2Vec2FeatureExtractor(do_normalize=False).save_pretrained(tmp_path)
    audio = 0.1 * torch.randn(1, 4000)
    states = model(audio, output_hidden_states=True).hidden_states
    for layer in 1, 2:
        found = SpeechModel("teacher", str(tmp_path), layer)(audio, 16000)
        torch.testing.assert_close(found, states[layer])
