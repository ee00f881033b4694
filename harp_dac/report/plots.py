"""Draw the figures for TensorBoard and the report.

The figures are made without pyplot, so that the caller's GUI back end is never touched.
"""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypedDict

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from numpy.typing import ArrayLike, NDArray

from harp_dac.report.formats import as_code_points
from harp_dac.support.outputs import replacing

if TYPE_CHECKING:
    from harp_dac.report.schema import TierScores

_RANGE_DB = 70
_MARKERS = "osD^vP*"
_HALF_LABEL = 95  # The width in points of a label beside another, or beside a plot.
_FULL_LABEL = 200
_COLUMN_INCHES = 3.3
_POINTS = 8  # the size of all text in a figure of that width
_MOST_MARKERS = 12  # on one curve
_MOST_TICKS = 7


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
    titles = ["input", *(f"group {group} adds" for group in range(1, len(powers)))]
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
    for group, curve in enumerate(weights, 1):
        axes.plot(curve, label=f"group {group}")
    axes.set_xticks(*_frequency_ticks(mel))
    axes.set(xlabel="kHz", ylabel="weight", ylim=(0, None))
    axes.legend(fontsize=8, ncols=4, loc="lower center")
    return figure


class Curve(NamedTuple):
    """The values `y` at the positions `x`, with their standard deviations over seeds in `errors`.

    Without positions, its one value is drawn as a horizontal line.
    """

    name: str
    x: Sequence[float]
    y: Sequence[float | None]
    errors: Sequence[float]


class Chart(NamedTuple):
    """Some curves with the titles of their axes, and the `name` of their file."""

    name: str
    x_title: str
    y_title: str
    curves: list[Curve]
    is_of_a_key: bool = False  # Its ticks are then the key's values.


def save_as_vectors(figure: Figure, path: Path) -> None:
    """Write `figure` as a PDF file, whose fonts are of the kind that publishers ask for."""
    with rc_context({"pdf.fonttype": 42}), replacing(path) as file:
        figure.savefig(file, format="pdf", metadata={"CreationDate": None})


def chart_figure(chart: Chart) -> Figure:
    """Draw `chart` at the width of one column of a paper."""
    figure = _one_column()
    _legend(figure, _draw(figure.subplots(), chart), [curve.name for curve in chart.curves])
    return figure


def rate_curves(scores: Sequence["TierScores"], metric: str) -> list[Curve]:
    """Return each system's `metric` against its bitrates."""
    curves = []
    for system in dict.fromkeys(score["system"] for score in scores):
        own = [score for score in scores if score["system"] == system]
        values = [score["metrics"][metric] for score in own]
        bitrates = [score["kbps"] for score in own if score["kbps"]]
        errors = [value.get("seed_sd", 0.0) for value in values]
        curves.append(Curve(system, bitrates, [value["mean"] for value in values], errors))
    return curves


def order_figure(systems: Sequence[tuple[Curve, list[float]]]) -> Figure:
    """Draw the centroid of what each group adds, beside its band's learned centre, both in Hz."""
    figure = _one_column()
    axes = figure.subplots()
    curves = [curve for curve, _ in systems]
    lines = _draw(axes, Chart("", "Group", "Centroid of what it adds (Hz)", curves))
    names = [curve.name for curve in curves]
    for index, (_, learned) in enumerate(systems):
        axes.plot(
            range(1, len(learned) + 1), learned, ":", fillstyle="none", linewidth=1, **_style(index)
        )
    if any(learned for _, learned in systems):
        lines += axes.plot([], "o:", color="gray", fillstyle="none", markersize=4)
        names.append("learned centres")
    # Both are defined on the mel scale, so the axis follows it.
    axes.set_yscale(
        "function", functions=(lambda hz: np.log1p(hz / 700), lambda mel: 700 * np.expm1(mel))
    )
    top = 1.25 * max(hz or 0 for curve, learned in systems for hz in [*curve.y, *learned])
    axes.set_yticks([0, 500, 1000, 2000, 4000, 8000, 16000])
    axes.set_xticks(range(1, max(len(curve.x) for curve in curves) + 1))
    axes.set_ylim(0, top)
    _legend(figure, lines, names)
    return figure


def _one_column() -> Figure:
    return Figure(figsize=(_COLUMN_INCHES, 2.2), layout="constrained")


def _draw(axes: Axes, chart: Chart) -> list[Line2D]:
    """Draw `chart` on `axes`, and return a line for each of its curves."""
    lines = []
    for index, curve in enumerate(chart.curves):
        y = np.array(curve.y, float)
        style = _style(index)
        if len(y) and not curve.x:
            lines.append(axes.axhline(y[0], linestyle="--", linewidth=1, **style))
            continue
        every = math.ceil(len(y) / _MOST_MARKERS) or 1
        errors = curve.errors if any(curve.errors) else None
        drawn = axes.errorbar(
            curve.x, y, errors, capsize=2, linewidth=1, markevery=every, errorevery=every, **style
        )
        lines.append(drawn.lines[0])
    if chart.is_of_a_key:
        _mark_values(axes, sorted({x for curve in chart.curves for x in curve.x}))
    axes.set_xlabel(_label(chart.x_title, _FULL_LABEL), fontsize=_POINTS, parse_math=False)
    axes.set_ylabel(chart.y_title, fontsize=_POINTS)
    axes.tick_params(labelsize=_POINTS)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.xaxis.offsetText.set_fontsize(_POINTS)
    axes.grid(alpha=0.3)
    return lines


def _mark_values(axes: Axes, values: list[float]) -> None:
    """Put the ticks at a key's `values`, on a logarithmic axis if they span a decade or more."""
    positive = [value for value in values if value > 0]
    if positive and values[0] >= 0 and positive[-1] >= 10 * positive[0]:
        axes.set_xscale("symlog", linthresh=positive[0], linscale=0.6)
        axes.autoscale(axis="x")
    if len(values) <= _MOST_TICKS:
        axes.set_xticks(values, [f"{value:g}" for value in values])
        axes.minorticks_off()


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
    labels = [_label(name, _FULL_LABEL) for name in names]
    columns = 2 if all("\n" not in _label(name, _HALF_LABEL) for name in names) else 1
    rows = math.ceil(sum(label.count("\n") + 1 for label in labels) / columns)
    figure.set_figheight(figure.get_figheight() + 0.16 * rows)
    legend = figure.legend(
        lines,
        placeholders,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=_POINTS,
        columnspacing=1,
        handlelength=1.5,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def _label(name: str, width: float) -> str:
    """Return all of `name` in lines of `width` points. The font draws all that it lacks alike."""
    style = FontProperties(size=_POINTS)
    font = get_font(findfont(style))
    text = as_code_points(name, lambda sign: bool(font.get_char_index(ord(sign))))
    for letters in range(min(len(text), 80), 0, -1):
        lines = textwrap.wrap(text, letters)
        sizes = (text_to_path.get_text_width_height_descent(line, style, False) for line in lines)
        if all(size[0] <= width for size in sizes):
            return "\n".join(lines)
    return text


def ratings_figure(scores: dict[str, list[float]]) -> Figure:
    """Draw a box plot of MUSHRA ratings: the median, the quartiles, and whiskers at 1.5 IQR.

    `scores` holds the ratings from 0 to 100, by the name of their condition.
    """
    labels = [_label(name, _HALF_LABEL) for name in scores]
    row = 0.12 + 0.13 * max(label.count("\n") + 1 for label in labels)
    figure = Figure(figsize=(_COLUMN_INCHES, row * len(scores) + 0.6), layout="constrained")
    axes = figure.subplots()
    axes.boxplot(list(scores.values()), orientation="horizontal", widths=0.6)
    axes.set_yticks(range(1, len(scores) + 1), labels, parse_math=False)
    axes.invert_yaxis()
    axes.set_xlim(-2, 102)
    axes.set_xlabel("MUSHRA score", fontsize=_POINTS)
    axes.tick_params(labelsize=_POINTS)
    axes.grid(axis="x", alpha=0.3)
    return figure


def _frequency_ticks(mel: MelAxis) -> tuple[NDArray, list[str]]:
    """Return the positions of some round frequencies in mel bins, and their labels in kHz."""
    bins = np.arange(mel.n_mels)
    bin_hz = mel.bin_to_hz(bins)
    ticks = [hz for hz in (250, 1000, 2000, 4000, 10000, 20000) if hz < bin_hz[-1]]
    return np.interp(ticks, bin_hz, bins), [f"{hz / 1000:g}" for hz in ticks]
