"""Small random models of Mimi and EnCodec, and what their own library makes of audio."""

import numpy as np
import torch
import transformers

RATE = 8000
SHARED = {"sampling_rate": RATE, "num_filters": 4, "upsampling_ratios": [5, 4], "codebook_size": 16}


def mimi(seed=0, **keys):
    """Its hop is 40 samples, and its attention sees the last 3 frames."""
    sizes = {"hidden_size": 16, "intermediate_size": 16, "upsample_groups": 16, "codebook_dim": 8}
    sizes |= {"vector_quantization_hidden_dimension": 8, "num_quantizers": 8, "sliding_window": 6}
    sizes |= {"num_hidden_layers": 2, "num_attention_heads": 2, "num_key_value_heads": 2}
    sizes |= {"layer_scale_initial_scale": 1.0, "initializer_range": 0.2}
    torch.manual_seed(seed)
    model = transformers.MimiModel(transformers.MimiConfig(**SHARED | sizes | keys)).eval()
    for name, buffer in model.quantizer.named_buffers():
        if name.endswith("embed_sum"):
            buffer.normal_(0, 1.5)
        elif name.endswith("cluster_usage"):
            buffer.uniform_(0.8, 1.2)
    return model


def encodec(seed=0, **keys):
    """Its hop is 20 samples, and it has 8 codebooks."""
    sizes = {"hidden_size": 8, "target_bandwidths": [3.2, 12.8]}
    torch.manual_seed(seed)
    model = transformers.EncodecModel(transformers.EncodecConfig(**SHARED | sizes | keys)).eval()
    with torch.no_grad():
        residual = model.encoder(torch.tensor(sound(2000))[None, None])[0].T
        for layer in model.quantizer.layers:
            layer.codebook.embed.copy_(residual[torch.randperm(len(residual))[:16]])
            layer.codebook.embed.add_(0.1 * residual.std(0) * torch.randn(16, 8))
            residual = residual - layer.codebook.decode(layer.codebook.encode(residual))
    return model


def sound(length, seed=0):
    return np.random.default_rng(seed).normal(0, 0.3, length).astype(np.float32)


@torch.no_grad()
def own_codes(model, audio):
    """The codes [codebooks, frames] of mono `audio`."""
    audio = torch.as_tensor(audio)[None, None]
    if isinstance(model, transformers.MimiModel):
        return model.encode(audio).audio_codes[0].numpy()
    most = model.config.target_bandwidths[-1]
    return model.encode(audio, bandwidth=most).audio_codes[0, 0].numpy()


@torch.no_grad()
def own_decode(model, codes):
    codes = torch.as_tensor(codes)[None]
    if isinstance(model, transformers.MimiModel):
        return model.decode(codes).audio_values[0, 0].numpy()
    return model.decode(codes[None], [None]).audio_values[0, 0].numpy()


def assert_close(found, expected):
    assert found.shape == expected.shape
    assert np.linalg.norm(found - expected) < 1e-4 * np.linalg.norm(expected)
