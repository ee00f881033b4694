"""Check a `protocols.ResidualCodec` against its own output, and against its `forward`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from harp_dac.families.base import BaseCodec, has_forward
from harp_dac.support.random_state import RandomState

_AUDIO_TOLERANCE = 0.01  # of the difference that the latents make to the decode
_EQUAL_CODES = 0.9  # The others may be ties, which rounding decides.

Reconstruct = Callable[[Tensor], dict[str, Tensor]]


def check_adapter(codec: BaseCodec, audio: Tensor) -> tuple[int, ...] | None:
    """Do what `BaseCodec.check` says for an adapter, on `audio` of whole frames."""
    model = codec.model
    audio = audio.nan_to_num(0, 0, 0)
    with evaluating(model, audio) as start:
        out = codec.reconstruct(audio)
        codes = _by_stage(out["codes"])
        _check_hop_length(codec.hop_length, codec.reconstruct, audio, out)
        largest = max(int(stage.max()) for stage in codes)
        if 0 < codec.codebook_size <= largest:
            raise ValueError(
                f"the adapter's codebook_size is {codec.codebook_size}, but its quantize gave the "
                f"code {largest}"
            )
        if has_forward(model):
            start.restore()
            own = [x for x in tree_leaves(_fields(model(audio))) if isinstance(x, Tensor)]
            start.restore()
            _check_forward(own, out["audio"], codec.decoder(torch.zeros_like(out["z"])), codes)
        if hasattr(model, "embed") and isinstance(out["codes"], Tensor):
            _check_embed(codec, out["latents"], out["codes"])
    frames = [stage.shape[-1] for stage in codes]
    counts = tuple(round(count / min(frames)) for count in frames)
    return counts if max(counts) > 1 else None


@contextmanager
def evaluating(model: nn.Module, like: Tensor) -> Iterator[RandomState]:
    """Run in eval mode and full precision, and then restore the modes, buffers and random state."""
    modes = {module: module.training for module in model.modules()}
    buffers = {buffer: buffer.clone() for buffer in model.buffers()}
    start = RandomState(like)
    try:
        model.eval()
        with torch.no_grad(), torch.autocast(like.device.type, enabled=False):
            yield start
    finally:
        start.restore()
        for module, mode in modes.items():
            module.training = mode
        for buffer, value in buffers.items():  # Some codebooks are fitted at their first call.
            buffer.data.copy_(value)


def _check_embed(codec: BaseCodec, z: Tensor, codes: Tensor) -> None:
    stages = codec.read_stages()
    sums = torch.stack([result.output for result in stages.run(z)]).cumsum(0)
    for count in (1, codec.n_codebooks):
        found, wanted = stages.embed(codes[:, :count]), sums[count - 1]
        if found.shape != wanted.shape or (found - wanted).norm() > 1e-3 * wanted.norm():
            raise ValueError(
                f"the adapter's embed of {count} stage(s) of codes is not the sum of the outputs "
                "that its quantize gave for them"
            )


def _by_stage(codes: Tensor | list[Tensor]) -> list[Tensor]:
    return list(codes.unbind(1)) if isinstance(codes, Tensor) else codes


def _check_hop_length(
    hop: int, reconstruct: Reconstruct, audio: Tensor, out: dict[str, Tensor]
) -> None:
    def lengths(out: dict[str, Tensor]) -> tuple[int, int]:
        return min(stage.shape[-1] for stage in _by_stage(out["codes"])), out["audio"].shape[-1]

    expected = (audio.shape[-1] // hop, audio.shape[-1])
    frames, samples = lengths(out)
    if (frames, samples) == expected:
        return
    # A codec may gain or lose a little at the ends. That cancels between two lengths.
    more_frames, more_samples = lengths(reconstruct(audio[:1].repeat(1, 1, 2)))
    if (more_frames - frames, more_samples - samples) != expected:
        raise ValueError(
            f"the adapter's hop_length is {hop}, but {audio.shape[-1]} samples gave {frames} "
            f"frames in its slowest stage, which were decoded to {samples} samples"
        )


def _fields(result: object) -> object:
    """Return the content of a dataclass, or of any kind of dict, in a form that torch can walk."""
    if isinstance(result, dict):
        return dict(result)
    return vars(result) if hasattr(result, "__dataclass_fields__") else result


def _check_forward(own: list[Tensor], audio: Tensor, of_zeros: Tensor, codes: list[Tensor]) -> None:
    """Compare with the parts' `audio` and `codes` whatever has their size among `own`."""
    errors = []
    for found in filter(Tensor.is_floating_point, own):
        if found.dim() > 1 and found.shape[:-1].numel() == audio.shape[:-1].numel():
            length = min(found.shape[-1], audio.shape[-1])
            if 2 * length > audio.shape[-1]:
                found = found.reshape(*audio.shape[:-1], -1)
                errors.append(float((found[..., :length] - audio[..., :length]).abs().median()))
    shares = _shares_of_equal_codes([x for x in own if x.dtype in (torch.int32, torch.long)], codes)
    if not errors and not shares:
        problem = "returns neither the audio nor the codes"
    elif shares and max(shares) < _EQUAL_CODES:
        problem = f"gives only {max(shares):.0%} of the same codes"
    elif errors and min(errors) > _AUDIO_TOLERANCE * (audio - of_zeros).abs().mean():
        problem = "gives other audio"
    else:
        return
    raise ValueError(
        f"Beside the adapter's encoder, quantize and decoder, which training uses, its forward "
        f"{problem}. quantize must chain all the stages as forward does."
    )


def _shares_of_equal_codes(own: list[Tensor], codes: list[Tensor]) -> list[float]:
    """Return the share of `codes` that `own` repeats, for each layout that it may have them in."""
    wanted = torch.cat([stage.flatten() for stage in codes])
    layouts = [own] if [x.shape for x in own] == [stage.shape for stage in codes] else []
    for found in own:
        if found.numel() == wanted.numel():
            axes = [axis for axis, size in enumerate(found.shape) if size == len(codes)]
            layouts += [list(found.unbind(axis)) for axis in axes]
    flat = [torch.cat([stage.flatten() for stage in layout]) for layout in layouts]
    return [float((found == wanted).float().mean()) for found in flat]
