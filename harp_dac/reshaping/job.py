"""The command `convert reshape`: check what is asked, make each change, and say what was kept."""

import math
import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import dac
import numpy as np
import torch
from torch import Tensor

from harp_dac.coding.codec import input_gain
from harp_dac.coding.weights.loading import Weights
from harp_dac.data.audio.base import HIGHEST_RATE, LOWEST_RATE
from harp_dac.data.loader import ExcerptLoader
from harp_dac.data.sources.listing import read_collection
from harp_dac.data.sources.readers.roles import Split
from harp_dac.data.sources.readers.rows import Reading
from harp_dac.data.sources.splits import TooFewFiles, divide, keep_apart
from harp_dac.init.causal import is_causal
from harp_dac.kernels.inference.prepare import run_whole, streamable
from harp_dac.method.groups import StageGroups
from harp_dac.reshaping.codebooks import with_entries, with_first_stages, with_more_stages
from harp_dac.reshaping.decoder import narrowed
from harp_dac.reshaping.frame_rate import halved, with_smallest_latent
from harp_dac.reshaping.models import arguments_of, like, quantize
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import progress_bar

_FRAMES_PER_ENTRY = 32  # Codebooks are fitted to this many frames for each entry,
_MOST_FRAMES = 2**17  # and to no more than this.
_FEWEST_FRAMES = 16  # in a clip, which otherwise lasts a second
_DECODED_CLIPS = 24  # So many clips are decoded, to fit a decoder or to judge a new stage.
_MOST_ENTRIES = 2**16
_MOST_STAGES = 255
_BYTES_PER_PARAMETER = 16  # Reshaping holds a few copies of the model.


@dataclass(frozen=True)
class Changes:
    """What `reshape` is asked for, by the names of its flags. None leaves a size as it is."""

    halve_frame_rate: int = 0  # how many times
    sample_rate: int | None = None
    n_codebooks: int | None = None  # after any halving, as is `decoder_dim`
    codebook_size: int | None = None
    decoder_dim: int | None = None
    data: str | None = None


def reshape(weights: Weights, changes: Changes, output: Path) -> tuple[Weights, list[str]]:
    """Return the reshaped model, which is to be saved as `output`, and lines that describe it.

    Raises:
        UserError: if the shape cannot be made, or needs audio that was not given.
    """
    weights.require_dac("reshape")
    old = weights.build()
    sizes = weights.groups(old).sizes
    changes = _checked(changes, old)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        new, remarks = _reshaped(old, changes)
    if not all(parameter.isfinite().all() for parameter in new.parameters()):
        raise UserError(f"{weights.path}: its reshaped weights are not finite, so none are written")

    groups = StageGroups.for_model(new, _group_sizes(sizes, changes))
    notes = {"group_sizes": list(groups.sizes)}
    if "fingerprints" in weights.notes:  # They apply only while the quantizer is unchanged.
        notes["fingerprints"] = weights.notes["fingerprints"]
    if len(groups) == len(sizes) and not changes.sample_rate:
        notes |= {
            name: weights.notes[name] for name in ("bands", "n_mels") if name in weights.notes
        }
    return Weights(output, new.state_dict(), arguments_of(new), notes), [
        f"Before: {_description(old, weights.groups(old))}",
        f"After:  {_description(new, groups)}",
        *remarks,
        f"Kept exactly: {_kept(changes, old)}.",
        "To fine-tune it:",
        f"  {_command(new, groups, changes, output)}",
    ]


def _checked(changes: Changes, old: dac.DAC) -> Changes:
    """Return `changes` without those that change nothing, or raise a `UserError`."""
    times = changes.halve_frame_rate
    present = {
        "sample_rate": old.sample_rate,
        "n_codebooks": old.n_codebooks << times,
        "codebook_size": old.codebook_size,
        "decoder_dim": old.decoder_dim << times,
    }
    same = {name: None for name, value in present.items() if getattr(changes, name) == value}
    changes = replace(changes, **same)  # type: ignore[arg-type]
    if changes == Changes(data=changes.data):
        raise UserError(
            "nothing to change: give --halve_frame_rate, or another --sample_rate, --n_codebooks, "
            "--codebook_size or --decoder_dim than the model has"
        )
    limits = {
        "sample_rate": (LOWEST_RATE, HIGHEST_RATE),
        "n_codebooks": (1, _MOST_STAGES),
        "codebook_size": (2, _MOST_ENTRIES),
        "decoder_dim": (1, present["decoder_dim"]),
    }
    for name, (lowest, highest) in limits.items():
        value = getattr(changes, name)
        if value is not None and not lowest <= value <= highest:
            raise UserError(f"--{name} must lie between {lowest} and {highest}, got {value}")
    multiple = 2 ** (len(old.decoder_rates) + times)
    if (changes.decoder_dim or 0) % multiple:
        raise UserError(
            f"--decoder_dim must be a multiple of {multiple}, since each of the decoder's blocks "
            f"halves it, but is {changes.decoder_dim}"
        )
    if (changes.n_codebooks or 0) > present["n_codebooks"] and not changes.data:
        raise UserError("--n_codebooks needs --data, to which the new stages are fitted")
    if changes.codebook_size and not changes.data:
        raise UserError("--codebook_size needs --data, on which the entries' use is counted")
    _check_memory(old, times)
    return changes


def _check_memory(old: dac.DAC, times: int) -> None:
    # The new decoder block's residual units alone have 24 weights for each pair of its channels.
    parameters = 24 * (old.decoder_dim << times >> 1) ** 2
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if times and (2 * parameters * _BYTES_PER_PARAMETER > memory or 1 << times > _MOST_STAGES):
        raise UserError(
            f"--halve_frame_rate {times} times doubles the model's width and stages too often for "
            "this machine. Halve it once at a time, with --decoder_dim and --n_codebooks."
        )


def _reshaped(old: dac.DAC, changes: Changes) -> tuple[dac.DAC, list[str]]:
    model = like(old, sample_rate=changes.sample_rate or old.sample_rate)
    remarks = []
    for _ in range(changes.halve_frame_rate):
        model = halved(model)
    count = changes.n_codebooks or model.n_codebooks
    if count < model.n_codebooks:
        model = with_first_stages(model, count)
    clips = _Clips(model, changes)
    if changes.codebook_size:
        model = with_entries(model, changes.codebook_size, clips.latents)
    if count > model.n_codebooks:
        model, gains = with_more_stages(model, count, clips.latents, clips.fitted, clips.held_out)
        remarks.append(
            f"The new stages start at gains of {', '.join(f'{gain:g}' for gain in gains)}, at "
            "which they did no harm to held-out clips. A stage at 0 is silent until it is trained."
        )
    if changes.halve_frame_rate:
        model = with_smallest_latent(model)
    if changes.decoder_dim:
        if changes.data:
            z = quantize(model.quantizer.quantizers, model.encoder(clips.held_out))
        else:
            shape = (_DECODED_CLIPS, count, clips.frames)
            z = model.quantizer.from_codes(torch.randint(model.codebook_size, shape))[0]
            remarks.append("The decoder was fitted to random codes. With --data it starts better.")
        model = narrowed(model, changes.decoder_dim, z)
    return model, [*clips.notes, *remarks]


class _Clips:
    """Excerpts of the training files of `--data` at -16 LUFS, which are read on first use."""

    def __init__(self, model: dac.DAC, changes: Changes):
        self._model = model
        self.notes: list[str] = []
        self._source = changes.data or ""
        self._entries = max(model.codebook_size, changes.codebook_size or 0)
        self.frames = max(_FEWEST_FRAMES, round(model.sample_rate / model.hop_length))

    @cached_property
    def held_out(self) -> Tensor:
        """Clips [N, 1, samples] to which no codebook is fitted."""
        return torch.stack([self._clip(index) for index in range(_DECODED_CLIPS)])

    @cached_property
    def fitted(self) -> Tensor:
        """As many other clips [N, 1, samples], which are among those of `latents`."""
        return torch.stack([self._clip(_DECODED_CLIPS + index) for index in range(_DECODED_CLIPS)])

    @cached_property
    def latents(self) -> Tensor:
        """The encoder's output [N, D, frames] for other clips."""
        count = math.ceil(min(_FRAMES_PER_ENTRY * self._entries, _MOST_FRAMES) / self.frames)
        count = max(count, _DECODED_CLIPS)
        encoder = streamable(self._model.encoder)
        length = self.frames * int(self._model.hop_length)
        indices = progress_bar(range(_DECODED_CLIPS, _DECODED_CLIPS + count), "clip", "Encoding")
        return torch.cat(
            [run_whole(encoder, self._clip(i)[None], [length])[0][None] for i in indices]
        )

    @cached_property
    def _loader(self) -> ExcerptLoader:
        try:
            collection = read_collection(self._source, Reading(keeps_labels=False))
            with suppress(TooFewFiles):
                divide(collection)
            keep_apart([collection], [])
            self.notes = [*collection.describe(), *collection.remarks]
            return ExcerptLoader([collection.part(Split.TRAIN)])
        except UserError as error:
            raise UserError(f"--data {error}") from None

    def _clip(self, index: int) -> Tensor:
        rate, length = self._model.sample_rate, self.frames * int(self._model.hop_length)
        state = np.random.RandomState(index)
        loaded = self._loader(state, rate, (length + 1) / rate, global_idx=index)
        samples = loaded["signal"].audio_data[0, :, :length]
        return samples * input_gain([samples.numpy()], rate)


def _group_sizes(sizes: Sequence[int], changes: Changes) -> list[int]:
    """Return the groups that keep the old tiers as far as they reach. New stages form one more."""
    tiers = [tier << changes.halve_frame_rate for tier in StageGroups(sizes).tiers]
    count = changes.n_codebooks or tiers[-1]
    return [end - start for start, end in pairwise([0, *(t for t in tiers if t < count), count])]


def _description(model: dac.DAC, groups: StageGroups) -> str:
    size = sum(parameter.numel() for parameter in model.parameters()) / 1e6
    bitrates = ", ".join(f"{bitrate / 1000:.2f}" for bitrate in groups.bitrates)
    return (
        f"{size:.2f}M parameters, {groups.sample_rate} Hz, {groups.frame_rate:.1f} frames a "
        f"second. Tiers of {', '.join(map(str, groups.tiers))} codebooks of "
        f"{groups.codebook_size} entries: {bitrates} kbps."
    )


def _kept(changes: Changes, old: dac.DAC) -> str:
    stages = old.n_codebooks << changes.halve_frame_rate
    kept = min(stages, changes.n_codebooks or stages)
    codes = "the codes" if not changes.n_codebooks else f"the codes of the first {kept} stages"
    if changes.halve_frame_rate:
        codes += f" (each old stage is {1 << changes.halve_frame_rate} stages, which take turns)"
    if changes.codebook_size:
        return "what the encoder computes" if changes.decoder_dim else "the encoder and the decoder"
    if changes.sample_rate:
        audio = "" if changes.decoder_dim else " and their decode"
        return f"{codes}{audio} for the same samples, now at another rate; old tokens are refused"
    if not changes.decoder_dim:
        return f"{codes}, and the audio that they decode to"
    is_same_quantizer = not (changes.halve_frame_rate or changes.n_codebooks)
    return "the tokens and their fingerprint" if is_same_quantizer else codes


def _command(model: dac.DAC, groups: StageGroups, changes: Changes, output: Path) -> str:
    keeps_tokens = changes == Changes(decoder_dim=changes.decoder_dim, data=changes.data)
    recipe = "-low-frame-rate" if changes.halve_frame_rate else ""
    if keeps_tokens:
        recipe = "-fast-decoder"
    words = ["python", "-m", "harp_dac.train", "--args.load", f"conf/finetune44k{recipe}.yml"]
    words += [f"--init_from={output}", f"--data={changes.data or '/path/to/audio'}"]
    words += [
        f"--save_path=runs/{output.stem}-tuned",
        "--StageGroups.sizes",
        str(list(groups.sizes)),
    ]
    if keeps_tokens:
        words += ["--freeze", "[encoder, quantizer]"]  # The tokens then stay the same.
    if causal := [part for part in ("encoder", "decoder") if is_causal(getattr(model, part))]:
        words += ["--causal", f"[{', '.join(causal)}]"]
    return shlex.join(words)
