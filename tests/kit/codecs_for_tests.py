"""Tiny codecs, and what the stock model makes of a signal."""

import numpy as np
import torch
from helpers import tiny_dac

ODD = {"encoder_rates": [2, 5, 8], "decoder_rates": [8, 5, 2], "sample_rate": 16000}


def lively_dac(seed=0, **kwargs):
    """With biases, which make what lies past a clip's end matter, and with unlike Snakes."""
    model = tiny_dac(seed, **kwargs).eval()
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if name.endswith("bias") and "quantizer" not in name:
                parameter.normal_(0, 0.02)
        for name, parameter in model.named_parameters():
            if name.endswith(("alpha", "weight_g")):
                parameter.mul_(torch.empty_like(parameter).uniform_(0.7, 1.4))
        model.encoder.block[0].weight_g.mul_(20)  # else the biases alone would choose the codes
    return model


def saved(model, path):
    model.save(path, package=False)
    return str(path)


def white(*shape, seed=0):
    return np.random.default_rng(seed).normal(0, 0.1, shape).astype("f4")


def call(command, source, weights, output, *more):
    command.main([str(word) for word in (source, "--weights", weights, "--output", output, *more)])


@torch.no_grad()
def stock(model, samples):
    """The codes [codebooks, frames] of mono `samples`, and their decode."""
    codes = model.encode(model.preprocess(torch.from_numpy(samples)[None, None], None))[1]
    return codes[0].numpy(), stock_decode(model, codes.numpy())[0]


@torch.no_grad()
def stock_decode(model, codes):
    """From [channels, codebooks, frames] to [channels, samples]."""
    return model.decode(model.quantizer.from_codes(torch.from_numpy(codes))[0])[:, 0].numpy()
