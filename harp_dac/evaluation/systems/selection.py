"""Choose the references on which all systems can be compared fairly."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.references import Reference, find_references
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Problems

Missing = Literal["skip", "fail"]


class Selection(NamedTuple):
    """The `references` to use, the number that some system was `trained_on`, and the problems."""

    references: list[Reference]
    trained_on: int
    problems: Problems


def select_references(
    source: str | Path,
    systems: Sequence[System],
    output: Path,
    problems_file: str,
    split: str | None,
    columns: Mapping[str, str] | None,
    keep_trained: bool,
) -> Selection:
    """List the references, and pair each system's files of decoded audio with them.

    Args:
        source: The original audio: a folder, a list, a pattern or a file.
        systems: The systems. Their own audio is never taken for a reference.
        output: The folder for the results, whose audio is left out too.
        problems_file: The name of the CSV file of problems, which is written anew in `output`.
        split: The part of `source` to use, or None for its test or else its validation split.
        columns: The user's choice of a column for a role.
        keep_trained: Whether to keep the references that a system was trained on.
    """
    if len({system.name for system in systems}) < len(systems):
        raise UserError("two systems have the same name. Name them as NAME=PATH.")
    folders = [folder for system in systems for folder in system.audio_sources()]
    references, skipped = find_references(str(source), output, folders, split, columns)
    trainees: dict[Reference, str] = {}
    for system in systems:
        if run := system.saved_run():
            trainees = dict.fromkeys(run.trained_on(references), system.name) | trainees
            if run.config and not run.has_table():
                print(
                    f"{system.name} has no table of its training audio, so the references "
                    "cannot be checked against it.",
                    file=sys.stderr,
                )
    if len(trainees) == len(references) and not keep_trained:
        raise UserError(
            f"{source}: every reference is training audio of "
            f"{' or '.join(sorted(set(trainees.values())))}. Give other audio, or --keep_trained."
        )

    problems = Problems(output / problems_file, shown=0)
    for system in systems:
        for file, cause in system.pair_with(references):
            problems.add(file, system.name, cause)
    problems.add_skipped(skipped)
    outcome = "it is kept" if keep_trained else "it is left out for all, unless --keep_trained"
    for reference in filter(trainees.__contains__, references):
        problems.add(reference.name, trainees[reference], f"training audio: {outcome}")
    kept = [reference for reference in references if keep_trained or reference not in trainees]
    return Selection(kept, len(trainees), problems)


def settle_missing(
    references: Sequence[Reference],
    systems: Sequence[System],
    missing: Missing | None,
    problems: Problems,
    can_fail: bool = True,
) -> list[Reference]:
    """Return the references to go on with, and list those that some system has no decode of.

    Raises:
        UserError: if only some systems have a decode, and `missing` does not say what that means.
    """
    if missing not in (None, "skip", "fail"):
        raise UserError(f"--missing must be skip or fail, not {missing}")
    parts = [part for system in systems for part in system.parts()]
    kept = []
    ambiguous = []
    for reference in references:
        causes = [(part, cause) for part in parts if (cause := part.why_missing(reference))]
        is_ambiguous = 0 < len(causes) < len(parts) and _is_readable(reference)
        if is_ambiguous:
            part, cause = causes[0]
            ambiguous.append(f"{part.name}, {reference.name}: {part.tier_label(0)}{cause}")
        if not causes or (missing == "fail" and _is_readable(reference)):
            kept.append(reference)
            continue
        for part, cause in causes:
            problems.add(reference.name, part.name, f"left out: {part.tier_label(0)}{cause}")
    if ambiguous and not missing:
        fail = ", or --missing fail to score the missing decodes as silence" if can_fail else ""
        raise UserError(
            f"{ambiguous[0]}. Only some systems have {len(ambiguous)} of the {len(references)} "
            f"references, as {problems.path} lists. If a codec failed on those, leaving them out "
            f"would flatter it. Give --missing skip to leave them out for all systems{fail}."
        )
    return kept


def _is_readable(reference: Reference) -> bool:
    try:
        return reference.seconds() > 0
    except UnreadableAudio:
        return False
