"""Tabulate how the systems differ: in their training, and in what was undone in their decodes."""

from collections.abc import Iterable, Sequence

from harp_dac.report.formats import Cell, Table
from harp_dac.report.schema import UNKNOWN, ScoredSystem, Summary, TierSignal


def settings_table(summary: Summary) -> Table | None:
    """Tabulate each key in which the models differ, or that changed at a resume, if any."""
    models = [system for system in summary["systems"] if "settings" in system]
    rows = []
    for key in dict.fromkeys(key for system in models for key in system["settings"]):
        by_value: dict[str, dict[str, None]] = {}
        for system in models:
            by_value.setdefault(system["settings"].get(key, UNKNOWN), {})[pool_name(system)] = None
        for index, (value, names) in enumerate(by_value.items()):
            rows.append([Cell("" if index else key), Cell(value), Cell(", ".join(names))])
    if not rows:
        return None
    note = "Seeds, and keys that only say how a run is executed, are left out."
    if others := [pool_name(system) for system in summary["systems"] if system not in models]:
        note += f" Nothing is known of the training of {', '.join(dict.fromkeys(others))}."
    breaks = [index for index, row in enumerate(rows) if row[0].text]
    return Table("How the systems differ", ["Key", "Value", "Systems"], rows, 3, note, breaks)


def signals_table(summary: Summary) -> Table | None:
    """Tabulate each system's delay, polarity, level and bandwidth, if the summary has them."""
    rows = []
    for name in dict.fromkeys(map(pool_name, summary["systems"])):
        if signals := signals_of(summary, name):
            polarities = {"inverted" if own["inverted"] else "normal" for own in signals}
            rows.append(
                [
                    Cell(name),
                    range_cell((own["delay_ms"] for own in signals), "+z.3f"),
                    Cell(" or ".join(sorted(polarities))),
                    range_cell((own["level_db"] for own in signals), "+z.2f"),
                    bandwidth_cell(signals),
                ]
            )
    outcome = "left as they are" if summary.get("as_is") else "undone before scoring"
    columns = ["System", "Delay (ms)", "Polarity", "Level (dB)", "Bandwidth (kHz)"]
    note = (
        "Each is what most of a system's files agree on, and no file is fitted by itself. A range "
        "is over tiers and seeds."
    )
    return (
        Table(f"Delay, polarity and level, {outcome}", columns, rows, note=note) if rows else None
    )


def pool_name(system: ScoredSystem) -> str:
    return system.get("pool") or system["name"]


def signals_of(summary: Summary, name: str, tier: int | None = None) -> list[TierSignal]:
    """Return what was found in the decodes of the pool `name`, in one `tier` or in all."""
    return [
        signal
        for system in summary["systems"]
        for number, signal in enumerate(system.get("signals", []), 1)
        if pool_name(system) == name and tier in (None, number)
    ]


def bandwidth_cell(signals: Sequence[TierSignal]) -> Cell:
    return range_cell((own["bandwidth_hz"] / 1000 for own in signals if own["bandwidth_hz"]), ".4g")


def range_cell(values: Iterable[float], form: str) -> Cell:
    texts = [format(value, form) for value in sorted(values)]
    return Cell(" to ".join(dict.fromkeys(texts[:1] + texts[-1:])) or "-")
