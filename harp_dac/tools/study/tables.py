"""Tabulate in Markdown what a study measures beyond the report, over its seeds."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from statistics import mean, stdev

from harp_dac.report.formats import Cell, Table, as_markdown
from harp_dac.report.tables import EMPTY
from harp_dac.tools.study.design import baseline_arm, on_model_of
from harp_dac.tools.study.result import Quality, RunResult

BASELINE = "dac"  # the arm that trains a plain DAC

RunFigure = Callable[[RunResult], float | None]  # reads or computes one number of a run
_Column = Callable[[list[RunResult]], Cell]  # makes an arm's cell from its runs
_Columns = dict[str, _Column]  # by title


def study_markdown(runs: Sequence[RunResult]) -> str:
    """Return the tables of `runs`, with a row for each arm: its mean and deviation over seeds."""
    tiers = range(len(runs[0]["si_sdr"]))
    seeds: _Columns = {"Seeds": lambda own: Cell(str(len(own)))}
    tables = {
        "SI-SDR (dB)": seeds | _quality_columns(runs, "si_sdr", 2),
        "Mel distance": _quality_columns(runs, "mel_distance", 3),
        "Measured centroids": _order_columns(),
        "Harmonic probe": _probe_columns(),
    }
    for metric, domain in _added_scores(runs):
        tables[f"{metric} ({domain})"] = {
            f"Tier {tier + 1}": _over_seeds(partial(_added_score, metric, domain, tier), 3)
            for tier in tiers
        }

    arms: dict[str, list[RunResult]] = defaultdict(list)
    for run in runs:
        arms[run["arm"]].append(run)
    return "\n".join(_table(title, columns, arms) for title, columns in tables.items())


def change(runs: Sequence[RunResult], run: RunResult, metric: Quality) -> float | None:
    """Return the `metric` of `run` at full rate, minus that of plain DAC at the same seed.

    The result is None if that DAC is not among `runs`.
    """
    return _difference(runs, run, baseline_arm(run["arm"]), metric, -1)


def span(run: RunResult) -> float | None:
    """Return the last group's centroid minus the first's, or None if a group was silent."""
    centroids = _centroids(run)
    return centroids[-1] - centroids[0] if centroids else None


def _table(title: str, columns: _Columns, arms: dict[str, list[RunResult]]) -> str:
    rows = [[Cell(arm), *(column(own) for column in columns.values())] for arm, own in arms.items()]
    return f"### {title}\n\n{as_markdown(Table(title, ['Recipe', *columns], rows))}\n"


def _quality_columns(runs: Sequence[RunResult], metric: Quality, decimals: int) -> _Columns:
    def lead(rival: str | None, tier: int, run: RunResult) -> float | None:
        arm = on_model_of(run["arm"], rival) if rival else baseline_arm(run["arm"])
        return None if run["arm"] == arm else _difference(runs, run, arm, metric, tier)

    columns = {}
    for title, rival, tier in [
        ("Tier 1 minus DAC", None, 0),
        ("Full rate minus DAC", None, -1),
        ("Full rate minus dropout-only", "dropout-only", -1),
    ]:
        columns[title] = _over_seeds(partial(lead, rival, tier), decimals, "+")
    return columns


def _order_columns() -> _Columns:
    def rising(own: list[RunResult]) -> Cell:
        measured = filter(None, map(_centroids, own))
        count = sum(all(low < high for low, high in pairwise(found)) for found in measured)
        return Cell(f"{count} of {len(own)}")

    def centres(own: list[RunResult]) -> Cell:
        learned = [run["learned_centres"] for run in own if run["learned_centres"]]
        return Cell(" ".join(f"{mean(group):.2f}" for group in zip(*learned, strict=True)) or EMPTY)

    return {
        "Last minus first": _over_seeds(span, 2),
        "Rising": rising,
        "Learned centres": centres,
        "Band losses' share of the gradient (%)": _over_seeds(_band_share, 1),
    }


def _probe_columns() -> _Columns:
    def score(phases: str, name: str, run: RunResult) -> float | None:
        return run["probe"][phases][name]["mean"]

    return {
        f"{phases.title()}: {title}": _over_seeds(partial(score, phases, name), decimals)
        for phases in ("aligned", "random")
        for name, title, decimals in [
            ("phase_coherence", "phase coherence", 3),
            ("amplitude_rmse_db", "amplitude RMSE (dB)", 2),
        ]
    }


def _added_score(metric: str, domain: str, tier: int, run: RunResult) -> float | None:
    scores = run.get("added", {}).get(metric, {}).get(domain)
    return scores[tier] if scores else None


def _centroids(run: RunResult) -> list[float]:
    """Return every group's centroid, or an empty list if one of them is undefined."""
    defined = [centroid for centroid in run["centroid"] if centroid is not None]
    return defined if len(defined) == len(run["centroid"]) else []


def _difference(
    runs: Sequence[RunResult], run: RunResult, arm: str, metric: Quality, tier: int
) -> float | None:
    """Return the run's score minus that of `arm` at the same seed, if both have one."""
    own = run[metric][tier]
    for other in runs:
        if other["arm"] == arm and other["seed"] == run["seed"]:
            theirs = other[metric][tier]
            return None if own is None or theirs is None else own - theirs
    return None


def _added_scores(runs: Sequence[RunResult]) -> list[tuple[str, str]]:
    """Return each pretrained model's metric, with each domain in which some run has a score."""
    found = {
        (metric, domain)
        for run in runs
        for metric, domains in run.get("added", {}).items()
        for domain, scores in domains.items()
        if metric in run.get("models", {}) and any(score is not None for score in scores)
    }
    return sorted(found)


def _band_share(run: RunResult) -> float | None:
    """Return the band losses' gradient norms, in percent of the sum over all losses."""
    norms = run.get("gradient_norms", {})
    own = sum(norm for name, norm in norms.items() if name.startswith("band/"))
    return 100 * own / sum(norms.values()) if own else None


def _over_seeds(figure: RunFigure, decimals: int, sign: str = "") -> _Column:
    """Return a column of the mean, and of the standard deviation if there are several seeds."""

    def cell(runs: list[RunResult]) -> Cell:
        values = [value for value in map(figure, runs) if value is not None]
        if not values:
            return Cell(EMPTY)
        spread = f" ± {stdev(values):.{decimals}f}" if len(values) > 1 else ""
        return Cell(f"{mean(values):{sign}.{decimals}f}{spread}")

    return cell
