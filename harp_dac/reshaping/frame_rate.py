"""Halve a DAC's frame rate exactly, by new blocks that only stack even and odd frames."""

import dac
import torch
from dac.model.dac import ResidualUnit
from torch import Tensor, nn

from harp_dac.kernels.stock import weight_of
from harp_dac.reshaping.models import like, replace_weight, widths_of

# A Snake adds about alpha x^2 to x, and divides by alpha, which overflows fp16 below 1.5e-5. So the
# Snakes that must change nothing have this alpha, and their input is scaled down by `_LEVEL`.
_IDENTITY_ALPHA = 2e-5
_LEVEL = 1 / 4  # A lower one is more exact, but fine-tuning then moves the biases too fast.


@torch.no_grad()
def halved(old: dac.DAC) -> dac.DAC:
    """Return a DAC with twice the hop and twice the stages, which gives the same codes and audio.

    Its stages 2k and 2k + 1 are the old stage k, on the even and on the odd frames.
    """
    width = old.latent_dim
    new = like(
        old,
        encoder_rates=[*old.encoder_rates, 2],
        latent_dim=2 * width,
        decoder_dim=2 * old.decoder_dim,
        decoder_rates=[2, *old.decoder_rates],
        n_codebooks=2 * old.n_codebooks,
        codebook_dim=[size for size in widths_of(old) for _ in range(2)],
    )

    *_, snake, last = old.encoder.block
    *_, added, new_snake, new_last = new.encoder.block
    *_, added_snake, strided = added.block
    added_snake.alpha.copy_(snake.alpha)
    _pass_through(added, strided, _LEVEL)
    new_snake.alpha.fill_(_IDENTITY_ALPHA)
    replace_weight(new_last, _on_pairs(weight_of(last)) / _LEVEL, last.bias.repeat(2), last)

    first, *kept = old.decoder.model
    new_first, added, *shifted = new.decoder.model
    for source, target in zip(kept, shifted, strict=True):
        target.load_state_dict(source.state_dict())
    kernel, bias = _on_pairs(weight_of(first)), first.bias.repeat(2)
    replace_weight(new_first, _LEVEL * kernel, _LEVEL * bias, first)
    added_snake, strided, *_ = added.block
    added_snake.alpha.fill_(_IDENTITY_ALPHA)
    _pass_through(added, strided, 1 / _LEVEL)

    for index, stage in enumerate(new.quantizer.quantizers):
        source = old.quantizer.quantizers[index // 2]
        onto_half = torch.eye(2 * width).chunk(2, 1)[index % 2]
        _project_stage(stage, source, onto_half.T)
    return new


@torch.no_grad()
def with_smallest_latent(old: dac.DAC) -> dac.DAC:
    """Return the same codec without the latent's directions that no stage reads or writes.

    The change of basis is orthogonal, so the codes and the audio stay the same up to rounding.
    """
    used = []
    for stage in old.quantizer.quantizers:
        used += [weight_of(stage.in_proj)[..., 0].T, weight_of(stage.out_proj)[..., 0]]
        used.append(stage.out_proj.bias[:, None])
    directions = torch.cat(used, 1)
    if directions.shape[1] >= old.latent_dim:
        return old
    basis = torch.linalg.qr(directions.double()).Q.float()  # [old latent, new latent]
    new = like(old, latent_dim=basis.shape[1])
    last, first = old.encoder.block[-1], old.decoder.model[0]
    written = torch.einsum("ln,lik->nik", basis, weight_of(last))
    replace_weight(new.encoder.block[-1], written, last.bias @ basis, last)
    read = torch.einsum("olk,ln->onk", weight_of(first), basis)
    replace_weight(new.decoder.model[0], read, first.bias, first)
    for stage, source in zip(new.quantizer.quantizers, old.quantizer.quantizers, strict=True):
        _project_stage(stage, source, basis)
    return new


def _project_stage(stage: nn.Module, source: nn.Module, basis: Tensor) -> None:
    """Make `stage` do what `source` does, in a latent whose axes are `basis` [old, new]."""
    reading, writing = source.get_submodule("in_proj"), source.get_submodule("out_proj")
    read = (weight_of(reading)[..., 0] @ basis)[..., None]
    replace_weight(stage.get_submodule("in_proj"), read, reading.get_parameter("bias"), reading)
    written = (basis.T @ weight_of(writing)[..., 0])[..., None]
    bias = writing.get_parameter("bias") @ basis
    replace_weight(stage.get_submodule("out_proj"), written, bias, writing)
    stage.get_parameter("codebook.weight").copy_(source.get_parameter("codebook.weight"))


def _on_pairs(kernel: Tensor) -> Tensor:
    """Return what does to pairs of frames, stacked as channels, what `kernel` does to frames."""
    outputs, inputs, taps = kernel.shape
    centre = taps // 2
    paired = kernel.new_zeros(2, outputs, 2, inputs, taps)
    for phase in range(2):
        for tap in range(taps):
            pairs_ahead, source_phase = divmod(phase + tap - centre, 2)
            paired[phase, :, source_phase, :, centre + pairs_ahead] = kernel[..., tap]
    return paired.view(2 * outputs, 2 * inputs, taps)


def _pass_through(block: nn.Module, strided: nn.Module, gain: float) -> None:
    """Silence a new block's residual units, and make `strided` stack or unstack frames."""
    for part in block.get_submodule("block").children():
        if isinstance(part, ResidualUnit):
            part.block[-1].weight_g.zero_()
            part.block[-1].bias.zero_()
    channels = strided.get_parameter("weight_v").shape[1]
    stacking = torch.zeros(2, channels, channels, 4)
    # The padding is 1, so taps 1 and 2 meet a pair's own two frames.
    stacking[0, ..., 1] = stacking[1, ..., 2] = gain * torch.eye(channels)
    replace_weight(strided, stacking.flatten(0, 1), 0 * strided.get_parameter("bias"), strided)
