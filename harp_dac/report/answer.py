"""What the report opens with: each system beside the baseline, tier by tier."""

from collections.abc import Iterator

from harp_dac.report.formats import Cell, Table
from harp_dac.report.tables import (
    EMPTY,
    FEWEST_FILES,
    METRICS,
    Result,
    difference,
    mean_cell,
    measured,
    number_cell,
    why_no_verdict,
)

_IN_WORDS = {"si_sdr": ("SI-SDR", " dB"), "mel_distance": ("mel distance", "")}


def entrants(summary: Result, domain: str = "all") -> Result:
    """A domain's `scores` and `differences`, with seeds pooled."""
    return summary["domains"][domain].get("pooled", summary["domains"][domain])


def baseline_of(summary: Result) -> str:
    return summary.get("baseline", summary["systems"][0]["name"])


def main_table(summary: Result, domain: str = "all") -> Table:
    pairs = _beside_the_baseline(summary, domain)
    scores, compares = [score for score, _ in pairs], any(row for _, row in pairs)
    names, baseline = measured(scores), baseline_of(summary)
    # The first release averaged each system over its own files.
    counts = {score["files"] for score in scores}
    rows = []
    for score, row in pairs:
        seeds = f" ({score['seeds']} seeds)" if score.get("seeds", 1) > 1 else ""
        cells = [Cell(score["system"] + seeds), number_cell(score["kbps"], 1)]
        cells += [Cell(str(score["files"]))] * (len(counts) > 1)
        for name in names:
            cells.append(mean_cell(score["metrics"][name], METRICS[name][1]))
            cells += [difference(row, name) if row else Cell("")] * compares
        rows.append(cells)
    columns = ["System", "kbps", *["Files"] * (len(counts) > 1)]
    columns += [title for name in names for title in [METRICS[name][0], *["Δ"] * compares]]
    notes = [
        f"Δ is the difference from {baseline} at its nearest bitrate, file by file. It is marked "
        f"only on {FEWEST_FILES} files or more, at a like bitrate, and if its 95% interval "
        "excludes zero." * compares,
        "± is the standard deviation over seeds; a marked Δ also exceeds their 95% margin."
        if any(score.get("seeds", 1) > 1 for score in scores)
        else "One training run each: another seed may score otherwise." * compares,
    ]
    files = " or ".join(map(str, sorted(counts))) or EMPTY
    title = f"Means over {files} file{'s' * (counts != {1})}" + f" of {domain}" * (domain != "all")
    starts = [n for n, score in enumerate(scores) if score["system"] == baseline and compares]
    return Table(title, columns, rows, note=" ".join(notes).strip(), breaks=starts)


def verdicts(summary: Result) -> Iterator[str]:
    """A sentence for each system, at the highest of its tiers that is nearest to the baseline's."""
    chosen: dict[str, Result] = {}
    for _, row in _beside_the_baseline(summary, "all"):
        if row and (row["system"] not in chosen or _gap(row) <= _gap(chosen[row["system"]]) + 0.01):
            chosen[row["system"]] = row
    for row in chosen.values():
        findings = [
            f"{title} {cell.text}{unit} ({cell.verdict or why_no_verdict(row, name)})"
            for name, (title, unit) in _IN_WORDS.items()
            for cell in [difference(row, name)]
        ]
        own, other = (
            row[name] + (f" at {row[rate]:.1f} kbps" if row[rate] else "")
            for name, rate in (("system", "kbps"), ("baseline", "baseline_kbps"))
        )
        yield f"{own} against {other}: {', '.join(findings)}."


def _gap(row: Result) -> float:
    return (
        abs(row["kbps"] / row["baseline_kbps"] - 1) if row["kbps"] and row["baseline_kbps"] else 0
    )


def _beside_the_baseline(summary: Result, domain: str) -> list[tuple[Result, Result | None]]:
    """Each score with its difference, after the baseline's tier that it is set against."""
    found, baseline = entrants(summary, domain), baseline_of(summary)
    # Without a bitrate there is a row for each of the baseline's tiers: the last is its best.
    rows = {(d["system"], d["tier"]): d for d in found["differences"] if d["baseline"] == baseline}
    pairs = [(score, rows.get((score["system"], score["tier"]))) for score in found["scores"]]
    return sorted(pairs, key=lambda p: (p[1]["baseline_tier"], 1) if p[1] else (p[0]["tier"], 0))
