"""Draw a study's main figure: each run's quality and frequency order."""

from collections.abc import Sequence
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from harp_dac.tools.study.result import RunResult
from harp_dac.tools.study.tables import RunFigure, change, span


def order_figure(runs: Sequence[RunResult]) -> Figure:
    """Plot each run's quality at full rate and the span of its centroids, with a row for each arm.

    A dot is one seed. Its quality is the difference from plain DAC with the same seed and first
    weights, and is left out if that DAC is not among `runs`.
    """
    arms = list(dict.fromkeys(run["arm"] for run in runs))
    figure = Figure(figsize=(10, 1 + 0.24 * len(arms)), layout="constrained")
    si_sdr, mel, order = figure.subplots(1, 3, sharey=True)

    _draw(si_sdr, runs, arms, partial(change, runs, metric="si_sdr"))
    si_sdr.set_title("SI-SDR minus DAC's, in dB\n(higher is better)", size="medium")
    _compress_beyond(si_sdr, 0.5)
    _draw(mel, runs, arms, partial(change, runs, metric="mel_distance"))
    mel.set_title("Mel distance minus DAC's\n(lower is better)", size="medium")
    _compress_beyond(mel, 0.1)
    _draw(order, runs, arms, span)
    order.set_title("Last group's centroid minus the first's\n(frequency order)", size="medium")

    si_sdr.set_yticks(range(len(arms)), arms)
    si_sdr.set_ylim(len(arms) - 0.5, -0.5)  # The first arm is at the top.
    return figure


def _draw(axes: Axes, runs: Sequence[RunResult], arms: list[str], value_of: RunFigure) -> None:
    for row, arm in enumerate(arms):
        found = [value_of(run) for run in runs if run["arm"] == arm]
        values = [value for value in found if value is not None]
        axes.plot(values, [row] * len(values), "o", color="C0", alpha=0.6, label=arm)
    axes.axvline(0, color="grey", linewidth=1)
    axes.grid(alpha=0.3)


def _compress_beyond(axes: Axes, limit: float) -> None:
    """Make the axis logarithmic past ±`limit` if need be, so that one bad arm hides no others."""
    if max(map(abs, axes.get_xlim())) <= 2 * limit:
        return
    axes.set_xscale("symlog", base=2, linthresh=limit)
    axes.autoscale(axis="x")  # The linear axis's margins would cut the outermost dots in half.
    low, high = axes.get_xlim()
    ticks = [limit * factor for factor in (-16, -8, -4, -2, -1, 0, 1, 2, 4, 8, 16)]
    axes.set_xticks([tick for tick in ticks if low <= tick <= high])
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.set_xlabel(f"The axis is logarithmic beyond ±{limit:g}.", size="small")
