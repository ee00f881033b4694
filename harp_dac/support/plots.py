"""Figures for TensorBoard and the report. Made without pyplot, so no GUI back end is touched."""

import math
from typing import Any, Protocol

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

_RANGE_DB = 70


class MelAxis(Protocol):
    sample_rate: int
    n_mels: int
    hop: int

    def bin_to_hz(self, bins: Any) -> NDArray[np.float64]: ...


def increments_figure(powers: NDArray, mel: MelAxis) -> Figure:
    """Mel spectrograms [1 + groups, mels, frames] of an input and its increments, on one scale."""
    titles = ["input", *(f"group {group} adds" for group in range(len(powers) - 1))]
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


def bands_figure(weights: NDArray, mel: MelAxis) -> Figure:
    """Each group's weights [groups, mels]."""
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    for group, curve in enumerate(weights):
        axes.plot(curve, label=f"group {group}")
    axes.set_xticks(*_frequency_ticks(mel))
    axes.set(xlabel="kHz", ylabel="weight", ylim=(0, None))
    axes.legend(fontsize=8, ncols=4, loc="lower center")
    return figure


def rate_quality_figure(scores: list[dict[str, Any]], titles: dict[str, str]) -> Figure:
    """A panel for each metric in `titles`; a system of unknown bitrate is a level line."""
    columns = min(len(titles), 4)
    rows = math.ceil(len(titles) / columns)
    figure = Figure(figsize=(11, 2.8 * rows + 0.5), layout="constrained")
    systems = list(dict.fromkeys(score["system"] for score in scores))
    for place, (metric, title) in enumerate(titles.items(), start=1):
        axes, lines = figure.add_subplot(rows, columns, place, title=title, xlabel="kbps"), []
        for index, system in enumerate(systems):
            own = [score for score in scores if score["system"] == system]
            means = np.array([score["metrics"][metric]["mean"] for score in own], float)
            style: dict[str, Any] = {
                "color": f"C{index}",
                "marker": "osD^v"[index % 5],
                "markersize": 4,
            }
            if own[0]["kbps"]:
                lines += axes.plot([score["kbps"] for score in own], means, **style)
            else:
                lines.append(axes.axhline(means[0], color=style["color"], linestyle="--"))
        axes.grid(alpha=0.3)
    legend = figure.legend(
        lines, ["."] * len(lines), loc="outside upper center", ncols=4, frameon=False
    )
    for label, system in zip(legend.get_texts(), systems, strict=True):
        label.set(text=system, parse_math=False)  # a name may hold $, or start with _
    return figure


def ratings_figure(scores: dict[str, list[float]]) -> Figure:
    """Median, quartiles, and whiskers at 1.5 IQR, for each condition."""
    figure = Figure(figsize=(8, 0.4 * len(scores) + 1), layout="constrained")
    axes = figure.subplots()
    axes.boxplot(list(scores.values()), orientation="horizontal", widths=0.6)
    axes.set_yticks(range(1, len(scores) + 1), list(scores), parse_math=False)
    axes.invert_yaxis()
    axes.set(xlabel="MUSHRA score", xlim=(-2, 102))
    axes.grid(axis="x", alpha=0.3)
    return figure


def _frequency_ticks(mel: MelAxis) -> tuple[NDArray, list[str]]:
    bins = np.arange(mel.n_mels)
    hz = [f for f in (250, 1000, 2000, 4000, 10000, 20000) if f < mel.bin_to_hz(bins[-1])]
    return np.interp(hz, mel.bin_to_hz(bins), bins), [f"{f / 1000:g}" for f in hz]
