"""Fill the paper's tables from our result files, which `schema` describes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from harp_dac.report.formats import Cell, Table
from harp_dac.report.schema import (
    Analysis,
    Difference,
    LearnedCentre,
    MushraResults,
    Statistic,
    Summary,
    TierScores,
    ToneStatistic,
    Unit,
)


class _Column(NamedTuple):
    """How a metric is shown. A difference of up to `tolerance` gets no verdict."""

    title: str
    decimals: int
    higher_is_better: bool
    tolerance: float = 0.0


METRICS = {
    "si_sdr": _Column("SI-SDR (dB) ↑", 2, higher_is_better=True, tolerance=0.05),
    "mel_distance": _Column("Mel distance ↓", 3, higher_is_better=False, tolerance=0.01),
    "stft_distance": _Column("STFT distance ↓", 3, higher_is_better=False, tolerance=0.01),
    "periodicity": _Column("Periodicity ↓", 2, higher_is_better=False),
    "stoi": _Column("STOI ↑", 3, higher_is_better=True),
    "pesq": _Column("PESQ ↑", 2, higher_is_better=True),
    "visqol": _Column("ViSQOL audio ↑", 2, higher_is_better=True),
    "visqol_speech": _Column("ViSQOL speech ↑", 2, higher_is_better=True),
    "kad": _Column("KAD ↓", 3, higher_is_better=False),
    "wer": _Column("WER ↓", 3, higher_is_better=False),
}
"""The tables' metrics, in order. Each has a `title`, `decimals` and `higher_is_better`."""

BAND_TITLES = {
    "bass": "0-1 kHz",
    "low_mid": "1-4 kHz",
    "high_mid": "4-10 kHz",
    "treble": "above 10 kHz",
}
"""The column title of each of the paper's four bands."""

EMPTY = "-"
"""What a cell shows in place of an undefined value."""

FEWEST_FILES = 20
"""The fewest recordings on which a difference is called better or worse. On fewer, a bootstrap
interval is too narrow."""

ALIKE_KBPS = 1.1  # A verdict needs two bitrates whose ratio is at most this.


def overview(summary: Summary) -> Table:
    """Tabulate every tier of every system in `summary`, on all files."""
    scores = summary["domains"]["all"]["scores"]
    names = measured(scores)
    rows = []
    for score in scores:
        row = [Cell(score["system"]), Cell(str(score["tier"])), number_cell(score["kbps"], 1)]
        row += _metric_cells(score, names)
        row.append(mean_cell(score["metrics"].get("centroid"), 2))
        rows.append(row)
    titles = [column_title(name, scores) for name in names]
    columns = ["System", "Tier", "kbps", *titles, "Centroid added"]
    note = "The centroid is of what the tier adds to the one below, on the mel axis from 0 to 1."
    return Table("Every tier, all files", columns, rows, note=note)


def full_rate(summary: Summary) -> Table:
    """Tabulate the highest tier of each system in `summary`, domain by domain."""
    highest_tier = {system["name"]: len(system["tiers"]) for system in summary["systems"]}
    domains = []
    scores = []
    for domain, results in summary["domains"].items():
        for score in results["scores"]:
            if score["tier"] == highest_tier[score["system"]]:
                domains.append(domain)
                scores.append(score)
    names = measured(scores)
    kad = scores[0].get("kad")
    # Older summaries hold KAD beside the metrics only, and without an interval.
    has_bare_kad = kad is not None and "kad" not in names

    rows = []
    for domain, score in zip(domains, scores, strict=True):
        row = [Cell(domain), Cell(score["system"]), Cell(str(score["files"]))]
        row += _metric_cells(score, names)
        if has_bare_kad:
            row.append(number_cell(score["kad"]["value"], 3))
        rows.append(row)
    columns = ["Domain", "System", "Files", *(METRICS[name].title for name in names)]
    if has_bare_kad:
        columns.append(METRICS["kad"].title)
    note = ""
    if kad:
        note = f"KAD in {kad['embedding']}, kernel width from the {kad['bandwidth']} set."
    return Table("Reconstruction at full rate", columns, rows, labels=2, note=note)


def by_bitrate(summary: Summary) -> Table:
    """Tabulate the SI-SDR in `summary` with a column for each tier, domain by domain."""
    most_tiers = max(len(system["tiers"]) for system in summary["systems"])
    columns = ["Domain", "System", "kbps", *(f"Tier {tier + 1}" for tier in range(most_tiers))]
    rows = []
    for domain, results in summary["domains"].items():
        for system in summary["systems"]:
            rates = " / ".join(number_cell(tier["kbps"], 1).text for tier in system["tiers"])
            row = [Cell(domain), Cell(system["name"]), Cell(rates)]
            for score in results["scores"]:
                if score["system"] == system["name"]:
                    row.append(mean_cell(score["metrics"]["si_sdr"], 2))
            while len(row) < len(columns):
                row.append(Cell(""))
            rows.append(row)
    return Table("SI-SDR (dB) across bitrates", columns, rows, labels=3)


def bands_and_codes(summary: Summary) -> Table:
    """Tabulate each tier in `summary`: its SNR in the four bands, and its use of the codebooks."""
    rows = []
    for score in summary["domains"]["all"]["scores"]:
        row = [Cell(score["system"]), Cell(str(score["tier"]))]
        row += [mean_cell(score["metrics"][f"snr_{band}"], 1) for band in BAND_TITLES]
        row.append(number_cell(score["kbps"], 2))
        row.append(number_cell(score.get("entropy_kbps"), 2))
        row.append(number_cell(score.get("codebook_usage"), 2))
        rows.append(row)
    columns = ["System", "Tier", *BAND_TITLES.values(), "kbps", "Entropy kbps", "Codebook usage"]
    return Table("SNR (dB) in each band, and use of the codes", columns, rows)


def differences(summary: Summary, domain: str) -> Table:
    """Tabulate the paired differences between every two systems of `summary` in one `domain`."""
    results = summary["domains"][domain]
    pairs = results["differences"]
    names = measured(pairs)

    def label(name: str, kbps: float | None) -> Cell:
        return Cell(f"{name}, {kbps:.1f} kbps" if kbps else name)

    rows = []
    for pair in pairs:
        row = [label(pair["system"], pair["kbps"]), label(pair["baseline"], pair["baseline_kbps"])]
        row += [difference(pair, name) for name in names]
        rows.append(row)
    columns = ["System", "Minus", *(column_title(name, pairs) for name in names)]
    note = f"On {results['files'] - results.get('left_out', 0)} files."
    return Table(f"Paired differences: {domain}", columns, rows, labels=2, note=note)


def difference(row: Difference, metric: str) -> Cell:
    """Return the cell that shows the mean difference of one `metric` in `row`.

    It is marked "better" or "worse" unless `why_no_verdict` gives a reason not to.
    """
    values = row["metrics"][metric]
    column = METRICS[metric]
    cell = mean_cell(values, column.decimals, "+")
    if "seed_margin" in values:
        cell.detail += f"\nseeds ±{values['seed_margin']:.{column.decimals}f}"
    if values["mean"] is not None and not why_no_verdict(row, metric):
        is_higher = values["mean"] > 0
        cell.verdict = "better" if is_higher == column.higher_is_better else "worse"
    return cell


def why_no_verdict(row: Difference, metric: str) -> str | None:
    """Return why a difference in `metric` cannot be called better or worse, or None if it can.

    It can if it is measured on at least `FEWEST_FILES` recordings, at bitrates within 10% of each
    other or unknown, if its 95% interval excludes zero, and if it exceeds both the metric's
    tolerance and any margin over seeds.
    """
    values = row["metrics"][metric]
    mean = values["mean"]
    low = values["low"]
    high = values["high"]
    recordings = values.get("recordings", values["n"])
    if recordings < FEWEST_FILES or mean is None or low is None or high is None:
        return f"too few {'files' if recordings == values['n'] else 'recordings'} to judge"
    if row["kbps"] and row["baseline_kbps"]:
        lower, higher = sorted([row["kbps"], row["baseline_kbps"]])
        if higher > ALIKE_KBPS * lower:
            return "at another bitrate"
    if low <= 0 <= high:
        return "no clear difference"
    if abs(mean) <= max(METRICS[metric].tolerance, 10 ** -METRICS[metric].decimals):
        return "too small to count"
    if abs(mean) <= values.get("seed_margin", 0):
        return "within the spread of seeds"
    return None


def increment_spectra(analysis: Analysis, unit: Unit) -> Table:
    """Tabulate the centroid, level and band shares of what each stage or group adds to a decode.

    The table's note says of each system whether its centroids rise.
    """
    systems = [system for system in analysis.get("pooled", analysis["systems"]) if system[unit]]
    parts = [part for system in systems for part in system[unit]]
    counts = [part["centroid"]["n"] for part in parts]
    shows_counts = len(set(counts)) > 1
    shows_centres = unit == "groups" and any(system["learned_centres"] for system in systems)
    shows_si_sdr = all("si_sdr" in part for part in parts)  # Older analyses lack it.

    rows = []
    verdicts = []
    for system in systems:
        for index, part in enumerate(system[unit]):
            row = [Cell(system["name"]), Cell(str(index + 1)), mean_cell(part["centroid"], 2)]
            if shows_centres:
                row.append(_centre_cell(system["learned_centres"], index))
            row.append(number_cell(part["spread"]["mean"], 2))
            row.append(number_cell(part["level_db"]["mean"], 1))
            row += [number_cell(part[f"share_{band}"]["mean"], 2) for band in BAND_TITLES]
            if shows_si_sdr:
                row.append(number_cell(part["si_sdr"]["mean"], 2))
            if shows_counts:
                row.append(Cell(str(part["centroid"]["n"])))
            rows.append(row)
        means = [part["centroid"]["mean"] for part in system[unit]]
        centroids = [mean for mean in means if mean is not None]
        if len(centroids) == len(means):
            order = "rise" if all(a < b for a, b in pairwise(centroids)) else "do not rise"
            verdicts.append(
                f"{system['name']}: centroids {order} strictly; "
                f"last minus first is {centroids[-1] - centroids[0]:+.2f}."
            )

    singular = unit.removesuffix("s")
    columns = ["System", singular.title(), "Measured centroid"]
    if shows_centres:
        columns.append("Learned centre")
    columns += ["Spread", "Level (dB)", *(f"Share {title}" for title in BAND_TITLES.values())]
    if shows_si_sdr:
        columns.append("SI-SDR so far (dB)")
    if shows_counts:
        columns.append("Files")
    if "pooled" in analysis:
        verdicts.append("± is the standard deviation over seeds.")
    title = f"What each {singular} adds, on {file_count(counts)}"
    return Table(title, columns, rows, note=" ".join(verdicts))


def _centre_cell(centres: list[LearnedCentre] | None, index: int) -> Cell:
    if not centres:
        return Cell(EMPTY)
    return Cell(f"{centres[index]['centre']:.2f}", f"{centres[index]['hz']:.0f} Hz")


def token_table(analysis: Analysis) -> Table:
    """Tabulate how predictable, stable and telling each stage's codes are."""
    columns = {
        "bits_alone": "Bits alone",
        "bits_after_frame": "Given the frame before",
        "bits_after_stage": "Given the stage before",
        "kept_after_recoding": "Kept: coded again",
        "kept_after_gain": "Kept: 3 dB quieter",
        "kept_after_slicing": "Kept: in 0.2 s slices",
    }
    note = (
        "Bits are a code's cost when its file is predicted from the other files. Kept is the share "
        "of the codes that stay the same."
    )
    if model := analysis.get("speech_model"):
        columns["speech_bits"] = "Bits about speech"
        note += (
            f" Bits about speech are those shared with the frame labels of {model}, less chance."
        )
    stages = [
        (system["name"], number, measures)
        for system in analysis.get("pooled", analysis["systems"])
        for number, measures in enumerate(system.get("tokens", []), 1)
    ]
    rows = [
        [Cell(name), Cell(str(number))]
        + [mean_cell(measures[own], 3 if own == "speech_bits" else 2) for own in columns]
        for name, number, measures in stages
    ]
    files = file_count([measures["bits_alone"]["n"] for _, _, measures in stages])
    titles = ["System", "Stage", *columns.values()]
    return Table(f"Each stage's codes as tokens, on {files}", titles, rows, note=note)


def harmonics(analysis: Analysis) -> Table:
    """Tabulate the harmonic probe's phase coherence and amplitude error for each probed system."""

    def cell(values: ToneStatistic, decimals: int) -> Cell:
        mean = number_cell(values["mean"], decimals)
        spread = number_cell(values["std"], decimals)
        return Cell(f"{mean} ± {spread}")

    rows = []
    for system in analysis.get("pooled", analysis["systems"]):
        if "probe" in system:
            row = [Cell(system["name"])]
            for phases in ("aligned", "random"):
                row.append(cell(system["probe"][phases]["phase_coherence"], 3))
                row.append(cell(system["probe"][phases]["amplitude_rmse_db"], 2))
            rows.append(row)
    columns = ["System"]
    for phases in ("Aligned", "Random"):
        columns += [f"{phases}: phase coherence ↑", f"{phases}: amplitude RMSE (dB) ↓"]
    note = (
        "{tones} tones of {lowest_f0:g}-{highest_f0:g} Hz with {overtones} overtones, "
        "at full rate; mean ± standard deviation."
    )
    return Table("Harmonic probe", columns, rows, note=note.format(**analysis["probe"]))


def listening(results: MushraResults) -> Table:
    """Tabulate the median and quartiles of each condition in a listening test's `results`."""
    rows = [
        [
            Cell(c["name"]),
            Cell(f"{c['median']:g}"),
            Cell(f"{c['q1']:g}-{c['q3']:g}"),
            Cell(str(c["n"])),
        ]
        for c in results["conditions"]
    ]
    screening = f"{len(results['excluded'])} excluded" if results["screened"] else "not screened"
    title = f"MUSHRA: {results['listeners']} listeners ({screening}), {results['trials']} trials"
    return Table(title, ["Condition", "Median", "IQR", "Ratings"], rows)


def listening_pairs(results: MushraResults) -> Table:
    """Tabulate the significance tests between the conditions in a listening test's `results`."""
    rows = [
        [
            Cell(p["system"]),
            Cell(p["baseline"]),
            Cell(f"{p['median_difference']:+.1f}"),
            Cell(f"{p['p']:.3g}"),
            Cell(f"{p['p_holm']:.3g}"),
        ]
        for p in results["pairs"]
    ]
    columns = ["Condition", "Minus", "Median difference", "p", "p (Holm)"]
    return Table("Wilcoxon tests on each listener's mean difference", columns, rows, labels=2)


def measured(scores: Sequence[TierScores | Difference]) -> list[str]:
    """Return the names of the `METRICS` that any of `scores` has, in the tables' order."""
    return [name for name in METRICS if any(name in score["metrics"] for score in scores)]


def column_title(metric: str, rows: Sequence[TierScores | Difference]) -> str:
    """Return a metric's title, with its number of files if it is undefined on some."""
    values = [row["metrics"][metric] for row in rows]
    if not any(value["undefined"] for value in values):
        return METRICS[metric].title
    return f"{METRICS[metric].title} ({file_count([value['n'] for value in values])})"


def file_count(counts: list[int]) -> str:
    """Return the different `counts` as a phrase, such as "1 file" or "11 or 12 files"."""
    numbers = " or ".join(map(str, sorted(set(counts)))) or EMPTY
    return f"{numbers} file" if numbers == "1" else f"{numbers} files"


def tier_names(result: Summary | Analysis, name: str, count: int) -> list[str]:
    """Return what the players call the `count` tiers of a system: their bitrates, if known."""
    system = next(system for system in result["systems"] if system["name"] == name)
    rates = [tier["kbps"] for tier in system.get("tiers", [])]
    if rates and all(rates):
        return [f"{kbps:.1f} kbps" for kbps in rates]
    return [f"Tier {index + 1}" for index in range(count)] if count > 1 else ["Decode"]


def _metric_cells(score: TierScores, names: list[str]) -> list[Cell]:
    return [mean_cell(score["metrics"][name], METRICS[name].decimals) for name in names]


def number_cell(value: float | None, decimals: int) -> Cell:
    """Return a cell that shows `value` with that many `decimals`, or `EMPTY` if it is None."""
    return Cell(EMPTY if value is None else f"{value:.{decimals}f}")


def mean_cell(values: Statistic | None, decimals: int, sign: str = "") -> Cell:
    """Return a table cell that shows a mean, and its standard deviation over any random seeds.

    Its detail is the interval, and it shows `EMPTY` if there is no mean. A `sign` of "+" shows the
    sign of a positive number too, as suits a difference.
    """
    if values is None or values["mean"] is None:
        return Cell(EMPTY)
    form = f"{sign}.{decimals}f"
    details = []
    if values["low"] is not None:
        details.append(f"[{values['low']:{form}}, {values['high']:{form}}]")
    if values["undefined"]:
        details.append(f"on {file_count([values['n']])}")
    spread = f" ± {values['seed_sd']:.{decimals}f}" if "seed_sd" in values else ""
    return Cell(format(values["mean"], form) + spread, " ".join(details))
