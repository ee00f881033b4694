"""Make the report's opening: its main table, and a sentence on each system.

Both compare each system with the baseline. A *verdict* calls a difference "better" or "worse".
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from harp_dac.report.differences import bandwidth_cell, pool_name, signals_of
from harp_dac.report.formats import CHANGE, Cell, Table
from harp_dac.report.schema import Comparison, Difference, Summary, TierScores, WerConditions
from harp_dac.report.tables import (
    ALIKE_KBPS,
    EMPTY,
    FEWEST_FILES,
    METRICS,
    column_title,
    difference,
    file_count,
    mean_cell,
    measured,
    number_cell,
    why_no_verdict,
)

# A verdict states these metrics, each with its name and its unit.
_IN_WORDS = {"si_sdr": ("SI-SDR", " dB"), "mel_distance": ("mel distance", "")}
# A verdict takes a higher tier even if its bitrate matches the baseline's worse by this share.
_GAP_TOLERANCE = 0.01
_PROBLEMS_SHOWN = 20


class _Row(NamedTuple):
    """One tier's scores, and their difference from the baseline unless it is the baseline's."""

    score: TierScores
    difference: Difference | None


def pooled_comparison(summary: Summary, domain: str = "all") -> Comparison:
    """Return the scores and differences of a `domain`, with each pool of runs as one system."""
    results = summary["domains"][domain]
    return results.get("pooled", results)


def baseline_of(summary: Summary) -> str:
    """Return the name of the system in `summary` that the others are compared with."""
    return summary.get("baseline", summary["systems"][0]["name"])


def main_table(summary: Summary, domain: str = "all") -> Table:
    """Tabulate the means of a `domain`, each with its difference from the baseline."""
    rows = _beside_the_baseline(summary, domain)
    scores = [row.score for row in rows]
    has_differences = any(row.difference for row in rows)
    names = measured(scores)
    counts = [score["files"] for score in scores]
    # The first release averaged each system over its own files.
    shows_counts = len(set(counts)) > 1

    columns = ["System", "kbps"]
    if shows_counts:
        columns.append("Files")
    for name in names:
        columns.append(column_title(name, scores))
        if has_differences:
            columns.append(CHANGE)
    shows_band = _has_other_bands(summary)
    above = [score["metrics"].get("snr_above") for score in scores]
    shows_above = shows_band and any(own and own["n"] for own in above)
    columns += ["Bandwidth (kHz)"] * shows_band + ["SNR above the band (dB) ↑"] * shows_above

    all_cells = []
    for score, gap in rows:
        seeds = f" ({score['seeds']} seeds)" if score.get("seeds", 1) > 1 else ""
        cells = [Cell(score["system"] + seeds), number_cell(score["kbps"], 1)]
        if shows_counts:
            cells.append(Cell(str(score["files"])))
        for name in names:
            cells.append(mean_cell(score["metrics"][name], METRICS[name].decimals))
            if has_differences:
                cells.append(difference(gap, name) if gap else Cell(""))
        if shows_band:
            cells.append(bandwidth_cell(signals_of(summary, score["system"], score["tier"])))
        if shows_above:
            cells.append(mean_cell(score["metrics"]["snr_above"], 1))
        all_cells.append(cells)

    baseline = baseline_of(summary)
    notes = []
    breaks = []
    if has_differences:
        breaks = [index for index, score in enumerate(scores) if score["system"] == baseline]
        notes.append(
            f"Δ is the difference from {baseline} at its nearest bitrate, file by file. It is "
            f"marked only on {FEWEST_FILES} recordings or more, at a like bitrate, and if it is "
            "not tiny and its 95% interval excludes zero."
        )
    if any(score.get("seeds", 1) > 1 for score in scores):
        notes.append(
            "± is the standard deviation over seeds; a marked Δ also exceeds their 95% margin."
        )
    elif has_differences:
        notes.append("One training run each: another seed may score otherwise.")
    notes += method_notes(summary, domain)
    title = f"Means over {file_count(counts)}"
    if domain != "all":
        title += f" of {domain}"
    return Table(title, columns, all_cells, note=" ".join(notes), breaks=breaks, keys=2)


def tiers_table(summary: Summary) -> Table:
    """Tabulate SI-SDR and mel distance with a row for each system and a column for each bitrate.

    Bitrates within 10% share a column, and the best of each column is marked.
    """
    scores = pooled_comparison(summary)["scores"]
    columns: list[list[TierScores]] = []
    for score in sorted(scores, key=lambda score: score["kbps"] or math.inf):
        last = columns[-1] if columns else []
        is_alike = last and (score["kbps"] or math.inf) <= ALIKE_KBPS * (
            last[0]["kbps"] or math.inf
        )
        if is_alike and all(other["system"] != score["system"] for other in last):
            last.append(score)
        else:
            columns.append([score])

    rows: list[list[Cell]] = []
    breaks = []
    for metric in _IN_WORDS:
        form = METRICS[metric]
        breaks.append(len(rows))
        rows.append([Cell(form.title)])
        by_column = []
        for column in columns:
            cells = {s["system"]: mean_cell(s["metrics"][metric], form.decimals) for s in column}
            means = {s["system"]: s["metrics"][metric]["mean"] for s in column}
            shown = {name: round(m, form.decimals) for name, m in means.items() if m is not None}
            best = (max if form.higher_is_better else min)(shown.values(), default=None)
            for name, cell in cells.items():
                cell.text = cell.text.replace(" ± ", "±")
                cell.is_best = len(shown) > 1 and shown.get(name) == best
            by_column.append(cells)
        for name in dict.fromkeys(score["system"] for score in scores):
            rows.append([Cell(name), *(cells.get(name, Cell(EMPTY)) for cells in by_column)])

    titles = [number_cell(column[0]["kbps"], 1).text for column in columns]
    note = "The best mean in each column is bold."
    if any(score["kbps"] != column[0]["kbps"] for column in columns for score in column):
        note += " A column holds bitrates of up to 10% above its title."
    if any(score.get("seeds", 1) > 1 for score in scores):
        note += " ± is the standard deviation over seeds."
    note += f" {_band_note(summary)}"
    title = f"Means over {file_count([score['files'] for score in scores])}"
    return Table(title, ["kbps", *titles], rows, note=note, breaks=breaks)


def method_notes(summary: Summary, domain: str = "all") -> Iterator[str]:
    """Yield sentences that say how a domain's figures were measured, and on which files."""
    own = summary["domains"][domain]
    scores = pooled_comparison(summary, domain)["scores"]
    yield _band_note(summary)
    if "as_is" in summary:
        outcome = "left as they are" if summary["as_is"] else "undone"
        yield f"Each system's delay, polarity and level are {outcome}."
    if count := summary.get("trained_on"):
        outcome = "Kept" if summary["keep_trained"] else "Left out for all systems"
        yield f"{outcome}: {file_count([count])} that a system was trained on."
    if own.get("left_out"):
        share = f"{own['left_out']} of {own['files']}"
        yield f"{share} files are left out, as not every system has them."
    for name in dict.fromkeys(score["system"] for score in scores):
        counts = [score.get("silent_files", 0) for score in scores if score["system"] == name]
        if max(counts):
            yield f"{name} falls silent in {file_count([max(counts)])}, which counts against it."
    if scores and "kad" in scores[0]:
        kad = scores[0]["kad"]
        yield (
            f"KAD is over {kad['clips']} embeddings from {kad['embedding']}, with the kernel's "
            f"width from the {kad['bandwidth']} set."
        )
    if "asr" in own:
        yield from _wer_notes(own["asr"])


def _bandwidths(summary: Summary) -> dict[str, float]:
    """Return the bandwidth in Hz of each system's widest tier, where it is known."""
    widest = {
        system["name"]: max(
            (own["bandwidth_hz"] or 0 for own in system.get("signals", [])), default=0
        )
        for system in summary["systems"]
    }
    return {name: hz for name, hz in widest.items() if hz}


def _has_other_bands(summary: Summary) -> bool:
    """Return whether any system's bandwidth or sample rate is not that of the comparison."""
    rates = {system["sample_rate"] for system in summary["systems"] if system.get("sample_rate")}
    return bool(
        rates.union(2 * hz for hz in _bandwidths(summary).values()) - {summary["sample_rate"]}
    )


def _band_note(summary: Summary) -> str:
    *lower, highest = summary.get("sample_rates", [summary["sample_rate"]])
    note = f"Compared in mono at {highest} Hz"
    if lower:
        note += f", or at a reference's own rate of {' or '.join(map(str, lower))} Hz"
    bandwidths = _bandwidths(summary)
    narrow = [s for s in summary["systems"] if bandwidths.get(s["name"], math.inf) <= highest / 2]
    if narrow and _has_other_bands(summary) and not summary["is_rate_given"]:
        names = ", ".join(dict.fromkeys(map(pool_name, narrow)))
        note += f", since the band of {names} ends there"
    if summary.get("band", 1) < 1:
        note += f"; its top {1 - summary['band']:.0%}, where resamplers roll off, is left out"
    return f"{note}."


def group_problems(rows: Sequence[Mapping[str, object]]) -> Iterator[str]:
    """Yield each system's first problem of each kind, and say how many other files have it."""
    kinds: dict[tuple[object, str], list[Mapping[str, object]]] = {}
    for row in rows:
        kind = str(row["problem"]).partition(":")[0]
        kinds.setdefault((row["system"], kind if row["file"] else str(row["problem"])), []).append(
            row
        )
    for first, *others in kinds.values():
        system = f" ({first['system']})" if first["system"] else ""
        count = len({row["file"] for row in others} - {first["file"]})
        more = f" (and {file_count([count])} more like it)" if count else ""
        yield f"{first['file'] or 'All files'}{system}: {first['problem']}{more}"


def problem_lines(rows: Sequence[Mapping[str, object]], path: Path) -> list[str]:
    """Return the lines with which a command reports the problems that it wrote to `path`."""
    lines = list(group_problems(rows))[:_PROBLEMS_SHOWN]
    return [*lines, f"All problems ({len(rows)}) are listed in {path}"] if rows else []


def _wer_notes(asr: WerConditions) -> Iterator[str]:
    if not asr["words"]:
        yield f"There is no WER, because {asr['model']} finds no words in the references."
        return
    sources = []
    if asr["given_transcripts"]:
        sources.append(f"the given transcripts of {file_count([asr['given_transcripts']])}")
    if asr["model_transcripts"]:
        files = file_count([asr["model_transcripts"]])
        sources.append(f"the model's transcripts of the references of {files}")
    yield (
        f"WER is the errors of {asr['model']} over {asr['words']} words "
        f"({', '.join(asr['languages'])}), against {' and '.join(sources)}."
    )
    if asr["reference_wer"] is not None:
        yield f"Against the given transcripts, the references score {asr['reference_wer']:.3f}."


def verdicts(summary: Summary) -> Iterator[str]:
    """Yield a sentence for each system in `summary` that compares it with the baseline.

    It gives the differences in SI-SDR and mel distance, and says of each whether it is better or
    worse, or why that cannot be said. It uses the system's tier whose bitrate is nearest to one of
    the baseline's, and the highest such tier if several are about equally near.
    """
    chosen: dict[str, Difference] = {}
    for _, row in _beside_the_baseline(summary, "all"):
        if row is None:
            continue
        best = chosen.get(row["system"])
        if best is None or _bitrate_gap(row) <= _bitrate_gap(best) + _GAP_TOLERANCE:
            chosen[row["system"]] = row
    for row in chosen.values():
        findings = []
        for metric, (title, unit) in _IN_WORDS.items():
            cell = difference(row, metric)
            verdict = cell.verdict or why_no_verdict(row, metric)
            findings.append(f"{title} {cell.text}{unit} ({verdict})")
        system = _at_bitrate(row["system"], row["kbps"])
        baseline = _at_bitrate(row["baseline"], row["baseline_kbps"])
        yield f"{system} against {baseline}: {', '.join(findings)}."


def _at_bitrate(name: str, kbps: float | None) -> str:
    return f"{name} at {kbps:.1f} kbps" if kbps else name


def _bitrate_gap(row: Difference) -> float:
    """Return the relative gap between the two bitrates in `row`, or 0 if one is unknown."""
    if not row["kbps"] or not row["baseline_kbps"]:
        return 0
    return abs(row["kbps"] / row["baseline_kbps"] - 1)


def _beside_the_baseline(summary: Summary, domain: str) -> list[_Row]:
    """Return the main table's rows: each tier of the baseline, then those compared with it."""
    comparison = pooled_comparison(summary, domain)
    baseline = baseline_of(summary)
    # A tier of unknown bitrate has a difference from each of the baseline's tiers. The last of
    # them is kept, which is the one from the baseline's best tier.
    differences = {}
    for entry in comparison["differences"]:
        if entry["baseline"] == baseline:
            differences[entry["system"], entry["tier"]] = entry

    def position(row: _Row) -> tuple[int, int]:
        if row.difference is None:
            return row.score["tier"], 0
        return row.difference["baseline_tier"], 1

    rows = [
        _Row(score, differences.get((score["system"], score["tier"])))
        for score in comparison["scores"]
    ]
    return sorted(rows, key=position)
