"""Validation scores every tier. Each excerpt counts once, however many processes share the work."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from harp_dac.evaluation.metrics.perceptual import SegmentMetric
from harp_dac.evaluation.metrics.worker import Worker
from harp_dac.families.protocols import DecoderWithParts, implements
from harp_dac.kernels.precision import tf32
from harp_dac.kernels.spectrograms import LossSignal
from harp_dac.kernels.training.fastpath import faster_codec
from harp_dac.method import measures
from harp_dac.method.band_loss import Increment
from harp_dac.method.batch import Batch
from harp_dac.method.quantizer import Quantized
from harp_dac.plugins.registry import LOSSES
from harp_dac.protocols import ValidatedLoss
from harp_dac.training.step.objective import (
    batch_of,
    decode_with_parts,
    losses_by_name,
    unquantized,
)
from harp_dac.training.step.state import TrainState


@torch.no_grad()
def decode_tiers(state: TrainState, audio: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Encode `audio` [B, 1, samples] once with the models of `state`, and decode every tier.

    The models are left in eval mode.

    Returns:
        The input, cut to the decodes' length [B, 1, T], each tier's decode [tiers, B, 1, T], and
        the codes [B, stages, frames].
    """
    _, tiers, quantized = _code(state, audio)
    return audio[..., : tiers.shape[-1]], tiers, quantized.codes


def _code(state: TrainState, audio: Tensor) -> tuple[Tensor, Tensor, Quantized]:
    """Return the encoder's output, each tier's decode, and the quantizer's result."""
    for module in (state.generator, state.quantizer, state.harp):
        module.eval()
    codec = state.codec
    with state.skipping_outer_layers(), faster_codec(state.generator, state.fuses_snake):
        # Rounding to TF32 would change some of the codes, so only the decoder may do it.
        with tf32(False):
            z = codec.encoder(audio)
            quantized = state.quantizer(z)
        with tf32(state.config.run.tf32):
            if not state.progress.is_quantized:
                tiers = [codec.decoder(z)] * len(state.groups)
            else:
                tiers = [codec.decoder(latent) for latent in quantized.latents.cumsum(0)]
    return z, torch.stack(tiers)[..., : audio.shape[-1]], quantized


def _is_validated(loss: object) -> bool:
    return implements(loss, ValidatedLoss) and loss.in_validation


def is_undefined(name: str, value: float) -> bool:
    """Return whether the validation value `name` is NaN only because the audio was silent.

    Silence has no SI-SDR, centroid, PESQ or STOI. Any other NaN is a fault, and must be shown.
    """
    metric = name.removeprefix("average/").partition("/")[0]
    return math.isnan(value) and metric in ("si_sdr", "centroid", "pesq", "stoi")


@dataclass
class Totals:
    """The running totals of a validation, which can be added up over batches and processes.

    Attributes:
        sums: The sum of each measure over the excerpts, by name.
        counts: The number of excerpts in each sum.
        code_counts: How often each codebook entry was chosen [stages, entries].
    """

    sums: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    counts: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    code_counts: Tensor = field(default_factory=lambda: torch.tensor(0))

    def merge(self, other: "Totals") -> None:
        """Add the totals of `other` to these."""
        for name, count in other.counts.items():
            self.sums[name] += other.sums[name]
            self.counts[name] += count
        self.code_counts = self.code_counts + other.code_counts

    @torch.no_grad()
    def measure(
        self,
        state: TrainState,
        audio: Tensor,
        corrupted: Tensor | None = None,
        worker: Worker | None = None,
    ) -> None:
        """Decode `audio` [B, 1, samples] at every tier, and add its scores to these totals.

        The models are those of `state`, and are left in eval mode. If `corrupted` is given, the
        encoder gets that, and the decodes are still compared with `audio`. The `worker`
        computes the `val_metrics`, whose native code may crash.
        """
        encoded, tiers, quantized = _code(state, audio if corrupted is None else corrupted)
        if any(map(_is_validated, state.batch_losses.values())):
            if not state.progress.is_quantized:
                coded = unquantized(encoded, len(state.groups), quantized.draws)
            else:
                coded = quantized
            parts = None
            if implements(state.generator.decoder, DecoderWithParts):
                _, parts = decode_with_parts(state, coded.z, audio.shape[-1])
            batch = batch_of(state, audio, corrupted, encoded, coded, tiers[-1], parts)
            self._add_losses(state, replace(batch, precision="fp32"))
        audio = audio[..., : tiers.shape[-1]]
        harp = state.harp
        rate = state.groups.sample_rate

        def loss(name: str, decoded: Tensor) -> Tensor:
            value = state.reconstruction_losses[name](
                LossSignal(decoded, rate), LossSignal(audio, rate)
            )
            return value.expand(len(audio))

        target_power = harp.mel(audio)
        increments = measures.increments(tiers)
        scored = []
        for group, decoded in enumerate(tiers):
            mel_distance = loss("mel/loss", decoded)
            self._add(f"mel/tier_{group + 1}", mel_distance)
            self._add(f"si_sdr/tier_{group + 1}", measures.si_sdr(decoded, audio), drop_nan=True)
            for metric in state.config.run.val_metrics:
                pairs = (own[:, 0].cpu().numpy() for own in (audio, decoded))
                scores = list(map(SegmentMetric(metric, rate, worker).score, *pairs))
                self._add(f"{metric}/tier_{group + 1}", torch.tensor(scores), drop_nan=True)
            power = harp.mel(increments[group])
            self._add(f"band/group_{group}", harp.band_error(power, target_power, group))
            centroid, _ = measures.centroid_and_spread(power.sum(-1))
            self._add(f"centroid/group_{group}", centroid, drop_nan=True)
            own = torch.full((len(audio),), group, device=audio.device)
            scored.append(Increment(increments[group], audio, own, power, target_power))
        for name, on_increments in state.increment_losses.items():
            if _is_validated(on_increments):
                self._add(name, torch.stack([on_increments.score(own) for own in scored]).sum(0))
        self._add("mel/loss", mel_distance)  # This is the last tier's.
        for name in ("stft/loss", "waveform/loss"):
            self._add(name, loss(name, tiers[-1]))
        self._add("vq/commitment_loss", quantized.commitment_loss.expand(len(audio)))
        counts = measures.count_codes(quantized.codes, state.groups.codebook_size)
        self.code_counts = self.code_counts + counts.cpu()

    def results(self, state: TrainState) -> dict[str, float]:
        """Return the validation's scalars by name.

        They are the mean of each measure, each codebook's usage and entropy, and the centres and
        widths in Hz of the band loss's bands in `state`.
        """
        values = {
            n: self.sums[n] / count if count else math.nan for n, count in self.counts.items()
        }
        values["loss"] = values["mel/loss"]  # DAC logs it under this name too.
        values["band/loss"] = sum(values[f"band/group_{g}"] for g in range(len(state.groups)))
        values["other/items"] = self.counts["mel/loss"]
        usage, entropy = measures.usage_and_entropy(self.code_counts)
        for stage in range(len(usage)):
            values[f"codebook_usage/stage_{stage + 1}"] = float(usage[stage])
            values[f"codebook_entropy/stage_{stage + 1}"] = float(entropy[stage])
        to_hz = state.harp.mel.bin_to_hz
        bands = state.harp.bands
        for group, (centre, width) in enumerate(
            zip(bands.centres.tolist(), bands.widths.tolist(), strict=True)
        ):
            values[f"band_centre_hz/group_{group}"] = float(to_hz(centre))
            values[f"band_width_hz/group_{group}"] = float(
                to_hz(centre + width / 2) - to_hz(centre - width / 2)
            )
        return values

    def _add_losses(self, state: TrainState, batch: Batch) -> None:
        """Add the values of the losses of a `Batch` that ask to be reported."""
        with state.skipping_outer_layers(), faster_codec(state.generator, state.fuses_snake):
            for first_name, loss in state.batch_losses.items():
                if _is_validated(loss):
                    names = LOSSES[first_name].names
                    pieces = list(losses_by_name(loss(batch), names, batch.fake.new_zeros(())))
                    for name in names:
                        total = sum((piece[name] for piece in pieces), batch.fake.new_zeros(()))
                        self._add(name, total.expand(len(batch.fake)))

    def _add(self, name: str, values: Tensor, drop_nan: bool = False) -> None:
        values = values[~values.isnan()] if drop_nan else values
        self.sums[name] += float(values.double().sum())
        self.counts[name] += values.numel()
