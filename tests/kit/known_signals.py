"""Noise and tones, whose scores are known in advance."""

import numpy as np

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
