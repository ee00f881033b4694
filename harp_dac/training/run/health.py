"""Warn when a run's validations show that it is going wrong.

Each warning is given once in a run, even across resumes.
"""

import math
from collections.abc import Mapping, Sequence

from harp_dac.config import sections
from harp_dac.config.resolve import Config

_RUNAWAY = 20.0  # The commitment loss has run away when it is this many times its first value.
_IN_A_ROW = 3  # A collapse or a worsening must last for this many validations.
_RECOVERY_BITS = 0.5  # A codebook whose entropy has risen this much in that time is recovering.
# An entry's moving average should cover this many frames. The paper's batch gives 135.
_FEWEST_FRAMES = 20
# A score counts as worse than the first if it differs by this factor, or by this many dB.
_MEL_MARGIN = 1.02
_SI_SDR_MARGIN_DB = 3.0

Validations = Sequence[Mapping[str, float]]
"""The values of each validation by name, from the oldest to the latest."""


def new_warnings(
    history: Mapping[str, list[float]], config: Config, frame_rate: float
) -> list[str]:
    """Return the warnings that the last validation calls for, and that no earlier one did.

    `history` holds the values of each validation metric from the oldest to the latest, and their
    steps under "step". `frame_rate` is the model's.
    """
    steps = history["step"]
    # A list is short if its value was not yet measured at first.
    rows = [
        {name: values[-back] for name, values in history.items() if back <= len(values)}
        for back in range(len(steps), 0, -1)
    ]
    if config.run.init_from:
        unquantized_steps = 0
    else:
        unquantized_steps = config.values["GroupQuantizer.seed_step"] or 0
    rows = [row for row in rows if row["step"] > unquantized_steps]
    if not rows:
        return []
    warnings = []
    for check in (_runaway, _collapse, _worse):
        warning = check(rows, config, frame_rate)
        if warning and not any(
            check(rows[:end], config, frame_rate) for end in range(1, len(rows))
        ):
            warnings.append(warning)
    return warnings


def _runaway(rows: Validations, config: Config, frame_rate: float) -> str | None:
    """Return a warning if the commitment loss has grown far beyond its first value."""
    name = "vq/commitment_loss"
    first = next((row[name] for row in rows if name in row), 0.0)
    if first and rows[-1][name] > _RUNAWAY * first:
        return (
            f"the commitment loss has run away, from {first:.3g} to {rows[-1][name]:.3g}: the "
            f"latents are leaving the codebooks. Raise lambdas.{name}, or lower AdamW.lr."
        )
    return None


def _collapse(rows: Validations, config: Config, frame_rate: float) -> str | None:
    """Return a warning if a codebook stays below half of its possible entropy.

    Random weights begin with few codes in use, so one that is recovering does not count.
    """
    recent = rows[-_IN_A_ROW:]
    model = config.section(sections.DAC)
    val = config.section(sections.AudioDataset, "val")
    frames = rows[-1]["other/items"] * val.duration * frame_rate
    # The entropy is limited by the number of entries, and by that of validation frames.
    most = math.log2(max(1, min(model.codebook_size, frames)))
    for stage in range(1, model.n_codebooks + 1):
        bits = [row[f"codebook_entropy/stage_{stage}"] for row in recent]
        if len(bits) == _IN_A_ROW and max(bits) < most / 2 and bits[-1] < bits[0] + _RECOVERY_BITS:
            cure = (
                "Lower AdamW.lr, or raise lambdas.vq/commitment_loss."
                if config.values["GroupQuantizer.revive_below"]
                else "Set GroupQuantizer.revive_below, to 0.02 say, or lower AdamW.lr."
            )
            return (
                f"codebook {stage} has collapsed: its codes carry {bits[-1]:.1f} of "
                f"{most:.1f} bits. {cure}"
            )
    return None


def _worse(rows: Validations, config: Config, frame_rate: float) -> str | None:
    """Return a warning if the mel distance or the SI-SDR stays worse than it was at first."""
    first = rows[0]
    recent = rows[-_IN_A_ROW:]
    si_sdr = [name for name in rows[-1] if name.startswith("si_sdr/")][-1]
    if all(row["mel/loss"] > _MEL_MARGIN * first["mel/loss"] for row in recent):
        label = "mel distance"
        name = "mel/loss"
        cure = "Lower AdamW.lr, or set lr_warmup."
    # Random weights score far below 0 dB, where a change is chance, so such scores are clamped.
    elif all(
        max(row[si_sdr], -_SI_SDR_MARGIN_DB) <= first[si_sdr] - _SI_SDR_MARGIN_DB for row in recent
    ):
        label = "SI-SDR"
        name = si_sdr
        cure = "Lower AdamW.lr, or raise lambdas.si_sdr/loss."
    else:
        return None
    frames = _averaged_frames(config, frame_rate)
    if frames < _FEWEST_FRAMES:
        cure += (
            f" But first raise GroupQuantizer.ema_decay or batch_size: a codebook entry is the "
            f"mean of only {frames:.2g} frames."
        )
    return (
        f"validation stays worse than at step {first['step']:.0f}: {label} was "
        f"{first[name]:.2f}, and is {rows[-1][name]:.2f}. {cure}"
    )


def _averaged_frames(config: Config, frame_rate: float) -> float:
    """Return how many frames a codebook entry's moving average covers, if all are used equally.

    The result is infinite if the codebooks do not follow moving averages.
    """
    model = config.section(sections.DAC)
    quantizer = config.section(sections.GroupQuantizer)
    if quantizer.codebook_update != "ema" or "quantizer" in config.run.freeze:
        return math.inf
    seconds = config.run.batch_size * config.section(sections.AudioDataset, "train").duration
    return seconds * frame_rate / (1 - quantizer.ema_decay) / model.codebook_size
