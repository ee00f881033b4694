"""Figures for TensorBoard and the report. Made without pyplot, so no GUI back end is touched."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from harp_dac.method.mel import MelPower

_RANGE_DB = 70


def increments_figure(powers: NDArray, titles: list[str], mel: MelPower) -> Figure:
    """Mel spectrograms [panels, mels, frames] side by side, on one scale."""
    level = 10 * np.log10(powers + 1e-12)
    figure = Figure(figsize=(2.3 * len(powers) + 1, 2.7), layout="constrained")
    panels = figure.subplots(1, len(powers), sharey=True, squeeze=False)[0]
    extent = (0, powers.shape[-1] * mel.hop / mel.sample_rate, -0.5, mel.n_mels - 0.5)
    for panel, picture, title in zip(panels, level, titles, strict=True):
        limits = {"vmin": level.max() - _RANGE_DB, "vmax": level.max()}
        image = panel.imshow(
            picture, "magma", aspect="auto", origin="lower", extent=extent, **limits
        )
        panel.set_title(title, fontsize=10)
        panel.set_xlabel("s")
    panels[0].set_yticks(*_frequency_ticks(mel))
    panels[0].set_ylabel("kHz")
    figure.colorbar(image, ax=panels, label="dB", pad=0.01)
    return figure


def bands_figure(weights: NDArray, mel: MelPower) -> Figure:
    """Each group's weights [groups, mels]."""
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    for group, curve in enumerate(weights):
        axes.plot(curve, label=f"group {group}")
    axes.set_xticks(*_frequency_ticks(mel))
    axes.set(xlabel="kHz", ylabel="weight", ylim=(0, None))
    axes.legend(fontsize=8, ncols=4, loc="lower center")
    return figure


def _frequency_ticks(mel: MelPower) -> tuple[NDArray, list[str]]:
    bins = np.arange(mel.n_mels)
    hz = [f for f in (250, 1000, 2000, 4000, 10000, 20000) if f < mel.bin_to_hz(bins[-1])]
    return np.interp(hz, mel.bin_to_hz(bins), bins), [f"{f / 1000:g}" for f in hz]
