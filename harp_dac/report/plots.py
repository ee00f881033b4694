"""Draw the figures for TensorBoard and the report.

The figures are made without pyplot, so that the caller's GUI back end is never touched.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, TypedDict

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from harp_dac.report.schema import TierScores

_RANGE_DB = 70
_MARKERS = "osD^vP*"
_MAX_LABEL_LENGTH = 22


class MelAxis(Protocol):
    """What is needed of a mel transform to label the axes of its spectrograms.

    `sample_rate` is in Hz, and `hop` is the number of samples between frames.
    """

    sample_rate: int
    n_mels: int
    hop: int

    def bin_to_hz(self, bins: ArrayLike) -> NDArray[np.float64]:
        """Return the frequency in Hz of each of the mel `bins`."""


def increments_figure(powers: NDArray, mel: MelAxis) -> Figure:
    """Draw the mel spectrograms of an input and of what each group adds, on one colour scale.

    `powers` [1 + groups, mels, frames] holds the power under `mel` of the input, and then of each
    increment.
    """
    titles = ["input", *(f"group {group} adds" for group in range(len(powers) - 1))]
    level = 10 * np.log10(powers + 1e-12)
    figure = Figure(figsize=(2.3 * len(powers) + 1, 2.7), layout="constrained")
    panels = figure.subplots(1, len(powers), sharey=True, squeeze=False)[0]
    extent = (0, powers.shape[-1] * mel.hop / mel.sample_rate, -0.5, mel.n_mels - 0.5)
    for panel, picture, title in zip(panels, level, titles, strict=True):
        image = panel.imshow(picture, "magma", aspect="auto", origin="lower", extent=extent)
        image.set_clim(level.max() - _RANGE_DB, level.max())
        panel.set_title(title, fontsize=10)
        panel.set_xlabel("s")
    panels[0].set_yticks(*_frequency_ticks(mel))
    panels[0].set_ylabel("kHz")
    figure.colorbar(image, ax=panels, label="dB", pad=0.01)
    return figure


def bands_figure(weights: NDArray, mel: MelAxis) -> Figure:
    """Plot the band loss's `weights` [groups, mels] against frequency, a curve for each group."""
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    for group, curve in enumerate(weights):
        axes.plot(curve, label=f"group {group}")
    axes.set_xticks(*_frequency_ticks(mel))
    axes.set(xlabel="kHz", ylabel="weight", ylim=(0, None))
    axes.legend(fontsize=8, ncols=4, loc="lower center")
    return figure


def rate_quality_figure(scores: Sequence["TierScores"], titles: dict[str, str]) -> Figure:
    """Draw quality against bitrate, with a panel for each metric and a curve for each system.

    `titles` gives each panel's title by the name of its metric. A system whose bitrate is not known
    is drawn as a horizontal line.
    """
    columns = min(len(titles), 4)
    rows = math.ceil(len(titles) / columns)
    systems = list(dict.fromkeys(score["system"] for score in scores))
    size = (3.8 * columns, 2.9 * rows + 0.12 * len(systems))
    figure = Figure(figsize=size, layout="constrained")
    for place, (metric, title) in enumerate(titles.items(), start=1):
        axes = figure.add_subplot(rows, columns, place, title=title, xlabel="kbps")
        lines = []  # These look alike in every panel, so the last panel's serve the legend.
        for index, system in enumerate(systems):
            own = [score for score in scores if score["system"] == system]
            means = np.array([score["metrics"][metric]["mean"] for score in own], float)
            style = _style(index)
            if own[0]["kbps"]:
                bitrates = np.array([score["kbps"] for score in own], float)
                lines += axes.plot(bitrates, means, **style)
            else:
                lines.append(axes.axhline(means[0], color=style["color"], linestyle="--"))
        axes.grid(alpha=0.3)
    _legend(figure, lines, systems)
    return figure


def centroids_figure(systems: dict[str, tuple[list[float], list[float]]]) -> Figure:
    """Draw the spectral centroid of what each group adds, beside its band's learned centre.

    Args:
        systems: For each system by name, its groups' measured centroids and their learned
            centres, both in Hz. The second list is empty if the system has no bands.
    """
    figure = Figure(figsize=(4.6, 3.4 + 0.12 * len(systems)), layout="constrained")
    axes = figure.subplots()
    lines = []
    names = list(systems)
    for index, (measured, learned) in enumerate(systems.values()):
        lines += axes.plot(measured, **_style(index))
        axes.plot(learned, ":", fillstyle="none", **_style(index))
    if any(learned for _, learned in systems.values()):
        lines += axes.plot([], "o:", color="gray", fillstyle="none", markersize=4)
        names.append("learned centres")
    # Both are defined on the mel scale, so the axis follows it.
    axes.set_yscale(
        "function", functions=(lambda hz: np.log1p(hz / 700), lambda mel: 700 * np.expm1(mel))
    )
    top = 1.25 * max(hz for measured, learned in systems.values() for hz in [*measured, *learned])
    axes.set_yticks([0, 250, 500, 1000, 2000, 4000, 8000, 16000])
    axes.set_xticks(range(max(len(measured) for measured, _ in systems.values())))
    axes.set(xlabel="Group", ylabel="Hz", ylim=(0, top), title="Centroid of what a group adds")
    axes.grid(alpha=0.3)
    _legend(figure, lines, names)
    return figure


class _Style(TypedDict):
    """The arguments with which matplotlib draws one curve."""

    color: str
    marker: str
    markersize: int


def _style(index: int) -> _Style:
    return {"color": f"C{index}", "marker": _MARKERS[index % len(_MARKERS)], "markersize": 4}


def _legend(figure: Figure, lines: list[Line2D], names: list[str]) -> None:
    # The names are the user's, and are filled in afterwards as plain text. Otherwise matplotlib
    # would hide one that starts with _, and read one that holds $ as mathematics.
    placeholders = ["."] * len(lines)
    legend = figure.legend(
        lines, placeholders, loc="outside lower center", ncols=2, frameon=False, fontsize=9
    )
    for label, name in zip(legend.get_texts(), names, strict=True):
        short = name if len(name) <= _MAX_LABEL_LENGTH else f"{name[:10]}…{name[-11:]}"
        label.set(text=short, parse_math=False)


def ratings_figure(scores: dict[str, list[float]]) -> Figure:
    """Draw a box plot of MUSHRA ratings: the median, the quartiles, and whiskers at 1.5 IQR.

    `scores` holds the ratings from 0 to 100, by the name of their condition.
    """
    figure = Figure(figsize=(8, 0.4 * len(scores) + 1), layout="constrained")
    axes = figure.subplots()
    axes.boxplot(list(scores.values()), orientation="horizontal", widths=0.6)
    axes.set_yticks(range(1, len(scores) + 1), list(scores), parse_math=False)
    axes.invert_yaxis()
    axes.set(xlabel="MUSHRA score", xlim=(-2, 102))
    axes.grid(axis="x", alpha=0.3)
    return figure


def _frequency_ticks(mel: MelAxis) -> tuple[NDArray, list[str]]:
    """Return the positions of some round frequencies in mel bins, and their labels in kHz."""
    bins = np.arange(mel.n_mels)
    bin_hz = mel.bin_to_hz(bins)
    ticks = [hz for hz in (250, 1000, 2000, 4000, 10000, 20000) if hz < bin_hz[-1]]
    return np.interp(ticks, bin_hz, bins), [f"{hz / 1000:g}" for hz in ticks]
