"""Signs in a run's validations that it is going wrong. Each is told once, resumes included."""

import math
from collections.abc import Iterator, Mapping, Sequence

from harp_dac.config import sections
from harp_dac.config.resolve import Config

_RUNAWAY = 20.0  # times the first commitment loss
_IN_A_ROW = 3  # validations
_RECOVERY_BITS = 0.5
_FEWEST_FRAMES = 20  # in each entry's moving average; the paper's batch gives 135
_MEL_MARGIN, _SI_SDR_MARGIN_DB = 1.02, 3.0

Validations = Sequence[Mapping[str, float]]


def new_warnings(history: Mapping[str, list[float]], config: Config) -> list[str]:
    """The signs that the last validation shows, and that no earlier one did."""
    steps = history["step"]
    # A list is short if its value was not yet measured at first.
    rows = [
        {name: values[-back] for name, values in history.items() if back <= len(values)}
        for back in range(len(steps), 0, -1)
    ]
    unquantized = 0 if config.run.init_from else config.values["GroupQuantizer.seed_step"] or 0
    rows = [row for row in rows if row["step"] > unquantized]
    return [
        warning
        for sign in (_runaway, _collapse, _worse)
        for warning in (sign(rows, config) if rows else [])
        if not any(any(sign(rows[:end], config)) for end in range(1, len(rows)))
    ]


def _runaway(rows: Validations, config: Config) -> Iterator[str]:
    name = "vq/commitment_loss"
    first = next((row[name] for row in rows if name in row), 0.0)
    if first and rows[-1][name] > _RUNAWAY * first:
        yield (
            f"the commitment loss has run away, from {first:.3g} to {rows[-1][name]:.3g}: the "
            f"latents are leaving the codebooks. Raise lambdas.{name}, or lower AdamW.lr."
        )


def _collapse(rows: Validations, config: Config) -> Iterator[str]:
    """Random weights start with few codes in use, so it counts only if it doesn't mend."""
    recent, model = rows[-_IN_A_ROW:], config.section(sections.DAC)
    val = config.section(sections.AudioDataset, "val")
    frames = rows[-1]["other/items"] * val.duration * model.sample_rate
    most = math.log2(max(1, min(model.codebook_size, frames / math.prod(model.encoder_rates))))
    for stage in range(1, model.n_codebooks + 1):
        bits = [row[f"codebook_entropy/stage_{stage}"] for row in recent]
        if len(bits) == _IN_A_ROW and max(bits) < most / 2 and bits[-1] < bits[0] + _RECOVERY_BITS:
            cure = (
                "Lower AdamW.lr, or raise lambdas.vq/commitment_loss."
                if config.values["GroupQuantizer.revive_below"]
                else "Set GroupQuantizer.revive_below, to 0.02 say, or lower AdamW.lr."
            )
            yield (
                f"codebook {stage} has collapsed: its codes carry {bits[-1]:.1f} of "
                f"{most:.1f} bits. {cure}"
            )
            return


def _worse(rows: Validations, config: Config) -> Iterator[str]:
    first, recent = rows[0], rows[-_IN_A_ROW:]
    si_sdr = [name for name in rows[-1] if name.startswith("si_sdr/")][-1]
    if all(row["mel/loss"] > _MEL_MARGIN * first["mel/loss"] for row in recent):
        label, name, cure = "mel distance", "mel/loss", "Lower AdamW.lr, or set lr_warmup."
    # Random weights score far below zero, and by chance.
    elif all(
        max(row[si_sdr], -_SI_SDR_MARGIN_DB) <= first[si_sdr] - _SI_SDR_MARGIN_DB for row in recent
    ):
        label, name, cure = "SI-SDR", si_sdr, "Lower AdamW.lr, or raise lambdas.si_sdr/loss."
    else:
        return
    if (frames := _averaged_frames(config)) < _FEWEST_FRAMES:
        cure += (
            f" But first raise GroupQuantizer.ema_decay or batch_size: a codebook entry is the "
            f"mean of only {frames:.2g} frames."
        )
    yield (
        f"validation stays worse than at step {first['step']:.0f}: {label} was "
        f"{first[name]:.2f}, and is {rows[-1][name]:.2f}. {cure}"
    )


def _averaged_frames(config: Config) -> float:
    model, quantizer = config.section(sections.DAC), config.section(sections.GroupQuantizer)
    if quantizer.codebook_update != "ema" or "quantizer" in config.run.freeze:
        return math.inf
    seconds = config.run.batch_size * config.section(sections.AudioDataset, "train").duration
    frames = seconds * model.sample_rate / math.prod(model.encoder_rates)
    return frames / (1 - quantizer.ema_decay) / model.codebook_size
