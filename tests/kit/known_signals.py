"""Noise and tones, whose scores are known in advance."""

import numpy as np

from harp_dac.coding.codec import ModelCodec, input_gain

RATE = 44100
TONES = (400, 2000, 7000, 15000)


def white(length, seed=0):
    return 0.1 * np.random.default_rng(seed).standard_normal(length).astype("f4")


def tones(gains=(1, 1, 1, 1)):
    time = np.arange(RATE) / RATE
    return (
        np.hanning(RATE)
        * sum(0.1 * g * np.sin(2 * np.pi * f * time) for f, g in zip(TONES, gains, strict=True))
    ).astype("f4")


class KnownCodec(ModelCodec):
    """Stands in for a model. `code(audio, tiers)` gives the decodes [tiers, samples] and codes."""

    def __init__(self):
        pass

    def input_gain(self, blocks, channels=1):
        return input_gain(blocks, self.groups.sample_rate, channels)

    def stream(self, blocks, gain, tiers, code_counts=None, seconds=None):
        decodes, codes = self.code(np.concatenate(list(blocks), 1) * np.float32(gain), tiers)
        if code_counts is not None:
            np.add.at(code_counts, (np.arange(len(codes))[:, None], codes), 1)
        yield decodes / np.float32(gain)

    def encode(self, clips, count):
        return [(clip[None], self.groups.tiers[-1:]) for clip in clips]

    def decode(self, encoded):
        return [self.code(*arguments)[0][0] for arguments in encoded]
