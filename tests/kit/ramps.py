"""Folders of audio files in which each sample tells its own position."""

import numpy as np
import soundfile

# This is three seconds at 8 kHz. As 16-bit PCM, each sample's value is its own index.
RAMP = np.arange(24000) / 2**15


def tree(root, names):
    """Write RAMP to each of `names` below `root`, and return their paths."""
    samples = RAMP if len(names) < 20 else RAMP[:9]  # Many files are kept short, for speed.
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(root / name, samples, 8000)
    return [str(root / name) for name in names]
