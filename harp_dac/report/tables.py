"""The paper's tables, filled from our result files."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

Result = dict[str, Any]

# Title, decimals, and whether higher is better.
METRICS = {
    "si_sdr": ("SI-SDR (dB) ↑", 2, True),
    "mel_distance": ("Mel distance ↓", 3, False),
    "stft_distance": ("STFT distance ↓", 3, False),
    "stoi": ("STOI ↑", 3, True),
    "pesq": ("PESQ ↑", 2, True),
    "visqol": ("ViSQOL audio ↑", 2, True),
    "visqol_speech": ("ViSQOL speech ↑", 2, True),
}
BAND_TITLES = {
    "bass": "0-1 kHz",
    "low_mid": "1-4 kHz",
    "high_mid": "4-10 kHz",
    "treble": "above 10 kHz",
}
EMPTY = "-"


@dataclass
class Cell:
    text: str
    detail: str = ""
    verdict: str = ""  # "better" or "worse", when the interval excludes zero


@dataclass
class Table:
    title: str
    columns: list[str]
    rows: list[list[Cell]]
    labels: int = 1  # leading columns that hold names
    note: str = ""


def as_text(table: Table) -> str:
    lines = [table.columns, *([cell.text for cell in row] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = [
        "  ".join(
            text.ljust(w) if i < table.labels else text.rjust(w)
            for i, (text, w) in enumerate(zip(line, widths, strict=True))
        )
        for line in lines
    ]
    return "\n".join([table.title, *aligned, ""])


def as_markdown(table: Table) -> str:
    rule = [":--" if index < table.labels else "--:" for index in range(len(table.columns))]
    lines = [table.columns, rule, *([cell.text for cell in row] for row in table.rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\n{table.note}" * bool(
        table.note
    )


def overview(summary: Result) -> Table:
    scores = summary["domains"]["all"]["scores"]
    names = measured(scores)
    rows = [
        [
            Cell(s["system"]),
            Cell(str(s["tier"])),
            _number(s["kbps"], 1),
            *_metrics(s, names),
            _mean(s["metrics"].get("centroid"), 2),
        ]
        for s in scores
    ]
    columns = ["System", "Tier", "kbps", *(METRICS[name][0] for name in names), "Centroid added"]
    note = "The centroid is of what the tier adds to the one below, on the mel axis from 0 to 1."
    return Table("Every tier, all files", columns, rows, note=note)


def full_rate(summary: Result) -> Table:
    tops = {system["name"]: len(system["tiers"]) for system in summary["systems"]}
    scores = [
        (name, s)
        for name, domain in summary["domains"].items()
        for s in domain["scores"]
        if s["tier"] == tops[s["system"]]
    ]
    names, kad = measured([s for _, s in scores]), scores[0][1].get("kad")
    rows = [
        [Cell(domain), Cell(s["system"]), Cell(str(s["files"])), *_metrics(s, names)]
        + ([_number(s["kad"]["value"], 3)] if kad else [])
        for domain, s in scores
    ]
    columns = ["Domain", "System", "Files", *(METRICS[name][0] for name in names)] + [
        "KAD ↓"
    ] * bool(kad)
    note = (
        f"KAD in {kad['embedding']}, kernel width from the {kad['bandwidth']} set." if kad else ""
    )
    return Table("Reconstruction at full rate", columns, rows, 2, note)


def by_bitrate(summary: Result) -> Table:
    most = max(len(system["tiers"]) for system in summary["systems"])
    rows = []
    for name, domain in summary["domains"].items():
        for system in summary["systems"]:
            cells = [
                _mean(s["metrics"]["si_sdr"], 2)
                for s in domain["scores"]
                if s["system"] == system["name"]
            ]
            rates = " / ".join(_number(tier["kbps"], 1).text for tier in system["tiers"])
            rows.append(
                [
                    Cell(name),
                    Cell(system["name"]),
                    Cell(rates),
                    *cells,
                    *[Cell("")] * (most - len(cells)),
                ]
            )
    columns = ["Domain", "System", "kbps", *(f"Tier {tier + 1}" for tier in range(most))]
    return Table("SI-SDR (dB) across bitrates", columns, rows, 3)


def bands_and_codes(summary: Result) -> Table:
    rows = [
        [Cell(s["system"]), Cell(str(s["tier"]))]
        + [_mean(s["metrics"][f"snr_{band}"], 1) for band in BAND_TITLES]
        + [
            _number(s["kbps"], 2),
            _number(s.get("entropy_kbps"), 2),
            _number(s.get("codebook_usage"), 2),
        ]
        for s in summary["domains"]["all"]["scores"]
    ]
    columns = ["System", "Tier", *BAND_TITLES.values(), "kbps", "Entropy kbps", "Codebook usage"]
    return Table("SNR (dB) in each band, and use of the codes", columns, rows)


def differences(summary: Result, domain: str) -> Table:
    found = summary["domains"][domain]["differences"]
    names = measured(found)

    def label(name: str, kbps: float | None) -> Cell:
        return Cell(f"{name}, {kbps:.1f} kbps" if kbps else name)

    def difference(name: str, values: Result) -> Cell:
        cell = _mean(values, METRICS[name][1], "+")
        if values["low"] is not None and values["low"] * values["high"] > 0:
            cell.verdict = "better" if (values["low"] > 0) == METRICS[name][2] else "worse"
        return cell

    rows = [
        [label(d["system"], d["kbps"]), label(d["baseline"], d["baseline_kbps"])]
        + [difference(name, d["metrics"][name]) for name in names]
        for d in found
    ]
    note = "Marked where the 95% interval, over files and not training seeds, excludes zero."
    return Table(
        f"Paired differences: {domain}",
        ["System", "Minus", *(METRICS[n][0] for n in names)],
        rows,
        2,
        note,
    )


def increment_spectra(analysis: Result, unit: str) -> Table:
    """`unit` is "groups" or "stages"."""
    rows, verdicts = [], []
    for system in analysis["systems"]:
        for index, part in enumerate(system[unit]):
            row = [
                Cell(system["name"]),
                Cell(str(index + (unit == "stages"))),
                _mean(part["centroid"], 2),
            ]
            if unit == "groups":
                centres = system["learned_centres"]
                row.append(
                    Cell(f"{centres[index]['centre']:.2f}", f"{centres[index]['hz']:.0f} Hz")
                    if centres
                    else Cell(EMPTY)
                )
            row += [_number(part["spread"]["mean"], 2), _number(part["level_db"]["mean"], 1)]
            rows.append(row + [_number(part[f"share_{band}"]["mean"], 2) for band in BAND_TITLES])
        centroids = [part["centroid"]["mean"] for part in system[unit]]
        if None not in centroids:
            order = "rise" if all(a < b for a, b in pairwise(centroids)) else "do not rise"
            verdicts.append(
                f"{system['name']}: centroids {order} strictly; "
                f"last minus first is {centroids[-1] - centroids[0]:+.2f}."
            )
    columns = [
        "System",
        unit[:-1].title(),
        "Measured centroid",
        *["Learned centre"] * (unit == "groups"),
    ]
    columns += ["Spread", "Level (dB)", *(f"Share {title}" for title in BAND_TITLES.values())]
    return Table(f"What each {unit[:-1]} adds", columns, rows, note=" ".join(verdicts))


def harmonics(analysis: Result) -> Table:
    def cell(values: Result, decimals: int) -> Cell:
        return Cell(
            f"{_number(values['mean'], decimals).text} ± {_number(values['std'], decimals).text}"
        )

    rows = [
        [Cell(system["name"])]
        + [
            cell(system["probe"][phases][name], decimals)
            for phases in ("aligned", "random")
            for name, decimals in (("phase_coherence", 3), ("amplitude_rmse_db", 2))
        ]
        for system in analysis["systems"]
    ]
    columns = ["System"] + [
        f"{p}: {m}"
        for p in ("Aligned", "Random")
        for m in ("phase coherence ↑", "amplitude RMSE (dB) ↓")
    ]
    note = (
        "{tones} tones of {lowest_f0:g}-{highest_f0:g} Hz with {overtones} overtones, "
        "at full rate; mean ± standard deviation."
    )
    return Table("Harmonic probe", columns, rows, note=note.format(**analysis["probe"]))


def listening(results: Result) -> Table:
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


def listening_pairs(results: Result) -> Table:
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
    return Table("Wilcoxon tests on each listener's mean difference", columns, rows, 2)


def measured(scores: list[Result]) -> list[str]:
    return [name for name in METRICS if any(name in score["metrics"] for score in scores)]


def _metrics(score: Result, names: list[str]) -> list[Cell]:
    return [_mean(score["metrics"][name], METRICS[name][1]) for name in names]


def _number(value: float | None, decimals: int) -> Cell:
    return Cell(EMPTY if value is None else f"{value:.{decimals}f}")


def _mean(values: Result | None, decimals: int, sign: str = "") -> Cell:
    if values is None:
        return Cell(EMPTY)
    form, details = f"{sign}.{decimals}f", []
    if values["low"] is not None:
        details.append(f"[{values['low']:{form}}, {values['high']:{form}}]")
    if values["undefined"]:
        details.append(f"{values['undefined']} undefined")
    return Cell(
        EMPTY if values["mean"] is None else format(values["mean"], form), " ".join(details)
    )
