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
    systems = list(dict.fromkeys(score["system"] for score in scores))
    size = (3.8 * columns, 2.9 * rows + 0.12 * len(systems))
    figure = Figure(figsize=size, layout="constrained")
    for place, (metric, title) in enumerate(titles.items(), start=1):
        axes, lines = figure.add_subplot(rows, columns, place, title=title, xlabel="kbps"), []
        for index, system in enumerate(systems):
            own = [score for score in scores if score["system"] == system]
            means = np.array([score["metrics"][metric]["mean"] for score in own], float)
            style = _style(index)
            if own[0]["kbps"]:
                lines += axes.plot([score["kbps"] for score in own], means, **style)
            else:
                lines.append(axes.axhline(means[0], color=style["color"], linestyle="--"))
        axes.grid(alpha=0.3)
    _legend(figure, lines, systems)
    return figure


def centroids_figure(systems: dict[str, tuple[list[float], list[float]]]) -> Figure:
    """For each system, its groups' measured centroids and any learned centres, in Hz."""
    figure = Figure(figsize=(4.6, 3.4 + 0.12 * len(systems)), layout="constrained")
    axes, lines, names = figure.subplots(), [], list(systems)
    for index, (measured, learned) in enumerate(systems.values()):
        lines += axes.plot(measured, **_style(index))
        axes.plot(learned, ":", fillstyle="none", **_style(index))
    if any(learned for _, learned in systems.values()):
        lines += axes.plot([], "o:", color="gray", fillstyle="none", markersize=4)
        names.append("learned centres")
    # The mel axis, on which both are defined.
    axes.set_yscale(
        "function", functions=(lambda f: np.log1p(f / 700), lambda m: 700 * np.expm1(m))
    )
    top = 1.25 * max(hz for both in systems.values() for part in both for hz in part)
    axes.set_yticks([0, 250, 500, 1000, 2000, 4000, 8000, 16000])
    axes.set_xticks(range(max(len(measured) for measured, _ in systems.values())))
    axes.set(xlabel="Group", ylabel="Hz", ylim=(0, top), title="Centroid of what a group adds")
    axes.grid(alpha=0.3)
    _legend(figure, lines, names)
    return figure


def _style(index: int) -> dict[str, Any]:
    return {"color": f"C{index}", "marker": "osD^vP*"[index % 7], "markersize": 4}


def _legend(figure: Figure, lines: list[Any], names: list[str]) -> None:
    options: Any = {"loc": "outside lower center", "ncols": 2, "frameon": False, "fontsize": 9}
    legend = figure.legend(lines, ["."] * len(lines), **options)
    for label, name in zip(legend.get_texts(), names, strict=True):
        short = name if len(name) <= 22 else f"{name[:10]}…{name[-11:]}"
        label.set(text=short, parse_math=False)  # a name may hold $, or start with _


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
