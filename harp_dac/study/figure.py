"""What frequency order costs: each run's span of centroids against its loss of quality."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from harp_dac.study.tables import BASELINE, Run, change, span

_SHOWN = (
    "start",
    BASELINE,
    "dropout-only",
    "harp",
    "band-weight-400",
    "shelf-only",
    "random-gradient",
)
_PANELS = {
    "si_sdr": ("SI-SDR lost against DAC (dB)", -1),
    "mel_distance": ("Mel distance added to DAC's", 1),
}


def order_figure(runs: Sequence[Run]) -> Figure:
    runs = [run for run in runs if None not in (span(run), change(runs, run, "si_sdr"))]
    arms = dict.fromkeys(r["arm"] for r in runs if r["arm"] in _SHOWN or "ordered" in r["arm"])
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, (metric, (label, sign)) in zip(figure.subplots(1, 2), _PANELS.items(), strict=True):
        for arm in arms:
            own = [run for run in runs if run["arm"] == arm]
            costs = [sign * (change(runs, run, metric) or 0) for run in own]
            marker = "D" if "ordered" in arm else "o"
            axes.plot([span(run) for run in own], costs, marker, label=arm, alpha=0.8)
        axes.set(xlabel="Last group's centroid minus the first's", ylabel=label)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
