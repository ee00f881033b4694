"""`Harp`, the module that adds HARP to a codec in any training loop."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, List, Literal, cast  # noqa: UP035

import torch
import torch.distributed as dist
from torch import Tensor, nn

from harp_dac.families.dacs import DacCodec
from harp_dac.families.detection import codec_of
from harp_dac.harp_loss import HarpLoss
from harp_dac.kernels.autograd import is_in_backward
from harp_dac.kernels.precision import at_least_float32
from harp_dac.kernels.stock import is_plain_conv1d
from harp_dac.kernels.training.fastpath import faster_for_one_backward, faster_layers, foreign_layer
from harp_dac.method.draws import RandomChoices, on_device
from harp_dac.method.groups import StageGroups
from harp_dac.method.quantizer import Quantized
from harp_dac.method.routing import HeldGradients
from harp_dac.wrapping.fields import Fields
from harp_dac.wrapping.own_forward import refuse_skipped_code
from harp_dac.wrapping.processes import Processes, refuse_replicas_and_shards
from harp_dac.wrapping.stages import SteppedQuantizer
from harp_dac.wrapping.undecayed import UndecayedBands

_STATE_FILE = "harp.pth"
_NOTES_KEY = "harp_dac"  # Where `Tokenizer` finds the groups, in DAC's metadata or a `DacConfig`.
_REMEMBERED_CALLS = 256  # So many forward passes may wait for their backward pass.


class Harp(nn.Module):
    """A codec with HARP's group dropout, band loss and moving-average codebooks.

    Use it in place of the codec, and add `5 * out["band/loss"]` to your losses. Give the optimiser
    this module's `parameters()`, which are the codec's and the bands'. In eval mode it only calls
    the codec. Whatever attribute it lacks, such as `sample_rate` or `encode`, is the codec's.

    The defaults are the paper's method. `argbind.bind(Harp)` makes a key of each argument.

    Args:
        model: A `dac.DAC`; a `DacModel`, `MimiModel` or `EncodecModel` of `transformers`; or a
            `protocols.ResidualCodec`. Mimi's and EnCodec's codebooks stay as they are.
        sizes: The number of stages in each group. The default is an even split into four.
        dropout: The probability that an example keeps only its first few groups. This replaces
            the codec's own dropout of stages.
        codebook_update: How a DAC's codebooks learn. With "ema" they follow a moving average, and
            with "gradient" they learn as in DAC. One whose `requires_grad` is off stays as it is.
        ema_decay: The decay of that average, for each step of the optimiser.
        revive_below: A DAC's entry that is used less than this share of the average is replaced
            by a vector of the batch. With 0, none is. This is ours.
        estimator: How gradients pass through a DAC's quantization: "straight_through" or "diveq".
        fixed_bands: Whether the bands' centres and widths are left untrained.
        subsample: With n above 1, the band loss is estimated from one example in n. This is ours.
        sample_groups: Whether it is estimated from one group of each such example. This is ours.
        early_backward: Whether each lower tier is backpropagated as soon as it is decoded, so that
            memory does not grow with the groups. Its gradients are held until your `backward`.
        fast_layers: Whether a `dac.DAC` trains with our Snake and convolutions, which need less
            time and memory.
        seed: The seed of dropout and of the sampled loss. The default is `torch.initial_seed()`.
            All processes take the first one's.
        process_group: The processes that train this codec together. It is needed only if there are
            several processes, and no `DistributedDataParallel` is around this module.

    Attributes:
        model: The codec itself.
        groups: Its `StageGroups`.
        band_loss: The `HarpLoss`, whose `parameters()` train `bands.centres` and `bands.widths`.
            Weight decay does not move those.

    Raises:
        TypeError: If `model` is none of those kinds.
        ValueError: If an argument is out of range, or does not apply to `model`.
    """

    # argbind makes flags only of `List` and of plain types, and sets every `bool` to False.
    def __init__(
        self,
        model: nn.Module,
        sizes: List[int] = None,  # type: ignore[assignment]  # noqa: RUF013, UP006
        dropout: float = 0.5,
        codebook_update: str = "ema",
        ema_decay: float = 0.99,
        revive_below: float = 0.0,
        estimator: str = "straight_through",
        fixed_bands: bool = False,
        subsample: int = 1,
        sample_groups: bool = False,
        early_backward: bool = False,
        fast_layers: bool = False,
        seed: int = None,  # type: ignore[assignment]  # noqa: RUF013
        process_group: dist.ProcessGroup = None,  # type: ignore[assignment]
    ):
        super().__init__()
        if seed is not None and not 0 <= seed < 2**63:
            raise ValueError(f"seed must be at least 0 and below 2**63, got {seed}")
        if isinstance(model, Harp):
            raise TypeError("this model is a Harp already")
        self._codec = codec_of(model)
        self.groups = StageGroups.for_model(self._codec, sizes)
        if fast_layers:
            _require_dacs_layers(model)
        self.band_loss = HarpLoss(self.groups, subsample=subsample, sample_groups=sample_groups)
        n_mels = self.band_loss.mel.n_mels
        self.band_loss.bands = UndecayedBands(len(self.groups), n_mels, learn=not fixed_bands)
        self.stages = SteppedQuantizer(
            self._codec,
            self.groups,
            dropout,
            codebook_update=cast(Literal["ema", "gradient"], codebook_update),
            ema_decay=ema_decay,
            revive_below=revive_below,
            estimator=cast(Literal["straight_through", "diveq"], estimator),
        )
        if not self.stages.stages and (codebook_update, ema_decay) != ("ema", 0.99):
            raise ValueError("codebook_update and ema_decay apply only to a DAC")
        self.to(next(model.parameters()).device)
        self._early_backward = early_backward
        self._fast_layers = fast_layers
        self._fixed_bands = fixed_bands
        self._seed = torch.initial_seed() % 2**63 if seed is None else seed
        self._calls = 0
        self._recent_calls: dict[int, int] = {}
        self._processes = Processes(process_group)
        self._is_checked = False
        # These buffers are equal everywhere. If `DistributedDataParallel` broadcast them, a call
        # on one process alone, as DAC's script makes for its audio samples, would never return.
        self._ddp_params_and_buffers_to_ignore = [name for name, _ in self.named_buffers()]
        self.training = model.training
        self.model = model
        if hasattr(model, "save_pretrained"):  # That then stores them too.
            self._note_groups()

    def forward(
        self,
        audio_data: Tensor | None = None,
        sample_rate: int | None = None,
        n_quantizers: int | None = None,
        *,
        input_values: Tensor | None = None,
        **options: Any,
    ) -> dict[str, Tensor]:
        """Encode, quantize and decode a batch, and in training mode compute the band loss.

        Args:
            audio_data: The audio [B, channels, samples]. A DAC has one channel.
            sample_rate: Its rate in Hz, which is only compared with the codec's.
            n_quantizers: The number of stages to use in eval mode. As in DAC, training ignores it.
            input_values: The name that `transformers` has for `audio_data`.
            **options: In eval mode, further arguments of the codec, such as EnCodec's `bandwidth`.

        Returns:
            In eval mode, what the codec gives. In training mode, DAC's dict with two more keys:

            - `audio`: The decode of each example's active groups [B, channels, samples]. As the
                codec's own, it may end a few samples early.
            - `z`: The decoder's input [B, D, frames].
            - `codes`: The codes [B, stages, frames], inactive stages included. If the stages
                differ in frame rate, this is a list of each one's codes.
            - `latents`: A DAC's projected residuals [B, stages * d, frames], or another codec's
                encoder output.
            - `vq/commitment_loss`, `vq/codebook_loss`: The quantizer's two scalar losses.
            - `band/loss`: The band loss, a scalar without its weight.
            - `n_groups`: Each example's number of active groups [B].

            For a model of `transformers` it also has the fields of that model's own output.

        Raises:
            ValueError: If the audio has another rate or shape, or an adapter contradicts itself.
            RuntimeError: If the call cannot be right where it is made. The message says why.
        """
        audio = input_values if audio_data is None else audio_data
        if not isinstance(audio, Tensor) or audio.dim() != 3:
            found = list(audio.shape) if isinstance(audio, Tensor) else type(audio).__name__
            raise ValueError(f"audio must be a tensor [batch, channels, samples], got {found}")
        if sample_rate not in (None, self.groups.sample_rate):
            raise ValueError(
                f"sample_rate is {sample_rate}, but the model's is {self.groups.sample_rate}"
            )
        if not self.model.training:
            return self._codec.forward(audio, n_quantizers, **options)
        if options:
            raise TypeError(f"in training, Harp takes no {', '.join(options)}")
        return self._forward_in_training(audio)

    def save(self, path: str | PathLike[str], *args: Any, **kwargs: Any) -> Any:
        """Call the codec's own `save`. A `dac.DAC` stays stock, with the groups in its metadata.

        Args:
            path: The file to write.
            *args: The further arguments of the codec's `save`.
            **kwargs: The same, by name. `Tokenizer` needs a DAC's `package=False`.
        """
        if isinstance(self._codec, DacCodec):
            metadata = args[0] if args else kwargs.pop("metadata", None)
            args = ({**(metadata or {}), _NOTES_KEY: self._note_groups()}, *args[1:])
        return self.model.save(path, *args, **kwargs)  # type: ignore[operator]

    def save_pretrained(self, *args: Any, **kwargs: Any) -> Any:
        """Call the codec's own `save_pretrained`, with the groups in its config.

        Args:
            *args: The arguments of the codec's `save_pretrained`.
            **kwargs: The same, by name. A `state_dict` may be the codec's, or this module's.
        """
        self._note_groups()
        state = kwargs.get("state_dict") or {}
        if "_extra_state" in state and any(key.startswith("band_loss.") for key in state):
            kwargs["state_dict"] = {
                key.removeprefix("model."): state[key] for key in state if key.startswith("model.")
            }
        return self.model.save_pretrained(*args, **kwargs)  # type: ignore[operator]

    def save_to_folder(
        self,
        folder: str | PathLike[str],
        extra_data: dict[str, object] | None = None,
        package: bool = True,
    ) -> Path:
        """Save a `dac.DAC` as its own `save_to_folder` does, with the rest of the state beside it.

        `DAC.load_from_folder` then returns the model and its extra data. To resume, wrap that
        model, and call `load_state_dict(extra_data["harp.pth"], strict=False)`.

        Args:
            folder: The checkpoint's folder.
            extra_data: Further objects to save, by file name.
            package: Whether to write DAC's `package.pth` too.

        Returns:
            The folder within `folder` that holds the files.
        """
        own = {
            key: value for key, value in self.state_dict().items() if not key.startswith("model.")
        }
        self._note_groups()
        extra_data = {**(extra_data or {}), _STATE_FILE: own}
        saved = self.model.save_to_folder(folder, extra_data, package)  # type: ignore[operator]
        if isinstance(self._codec, DacCodec):  # audiotools has put the metadata in the package.
            self.save(saved / "weights.pth", package=False)
        return saved

    def get_extra_state(self) -> Tensor:
        """Return the integers [seed, calls, sample_rate, *group sizes], for `state_dict`.

        Dropout's next draws depend on the first two. The others let `Tokenizer` load the codec.
        """
        groups = self.groups
        numbers = [self._seed, self._calls, groups.sample_rate, *groups.sizes]
        return torch.tensor(numbers, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Restore the result of `get_extra_state`, for `load_state_dict`.

        Raises:
            ValueError: If the state is of other groups, or of another sample rate.
        """
        seed, calls, *saved = state.tolist()  # Earlier releases stored only the first two.
        own = [self.groups.sample_rate, *self.groups.sizes]
        if saved and saved != own:
            raise ValueError(
                f"this state is of a Harp with sizes={saved[1:]} at {saved[0]} Hz, but this one "
                f"has sizes={own[1:]} at {own[0]} Hz. To take only the codec's weights, load "
                "those under 'model.' into the codec itself."
            )
        self._seed, self._calls = seed, calls
        self.stages.forget_step()

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or "model" not in self._modules:
                raise
        return getattr(self.model, name)

    def __setattr__(self, name: str, value: object) -> None:
        model = vars(self).get("_modules", {}).get("model")
        # audiotools saves a model's `metadata`, which does not exist until it is first set.
        is_the_models = name == "metadata" or (hasattr(model, name) and name not in dir(self))
        if model is not None and is_the_models and not name.startswith("_"):
            setattr(model, name, value)
        else:
            super().__setattr__(name, value)  # type: ignore[arg-type]

    def _note_groups(self) -> dict[str, object]:
        """Put the groups in the codec's config or metadata, in place of an earlier run's notes."""
        place = self._codec.notes_place()
        # Tokens made before an export stay valid for as long as the quantizer is unchanged.
        earlier = place.get(_NOTES_KEY) or {}
        notes = {name: earlier[name] for name in ("fingerprints", "origin") if name in earlier}
        place[_NOTES_KEY] = notes | {"group_sizes": [int(size) for size in self.groups.sizes]}
        return place[_NOTES_KEY]

    @torch.compiler.disable(reason="HARP's decoder passes change with every draw of dropout")
    def _forward_in_training(self, audio: Tensor) -> dict[str, Tensor]:
        self._check_training_call(audio)
        if self._processes.find(self, [*self.band_loss.buffers(), *self.stages.buffers()]):
            self._broadcast_state(audio.device)
        self.stages.train()
        self.band_loss.train()
        if self._fixed_bands:  # A GAN's loop may turn on every `requires_grad`.
            self.band_loss.requires_grad_(False)
        codec = self._codec
        draws = self._next_draws(len(audio))
        if not self._is_checked:
            self.groups = replace(self.groups, codes_per_frame=codec.check(audio))
            self._is_checked = True
        with _without_autocast_cache(audio):
            with self._running(codec.model.encoder, audio):
                z = at_least_float32(codec.encoder(audio))
            quantized = self.stages.quantize(self.model, z, draws, self._processes)
            with self._running(codec.model.decoder, audio) as weights:
                bands: list[Tensor] = list(self.band_loss.parameters())
                held = HeldGradients([*weights, *bands]) if self._early_backward else None
                decoded, loss, _ = self.band_loss.supervise(
                    lambda latent: codec.decoder(latent)[..., : audio.shape[-1]],
                    quantized,
                    audio.detach(),
                    {"band/loss": (1.0, self.band_loss.score)},
                    held,
                )
        if held:
            loss = held.attached_to(loss)
        # `DistributedDataParallel` waits for every parameter's gradient. The bands must get one
        # even if this process has sampled no example, or the caller leaves the band loss out.
        zero = 0 * torch.cat(bands).sum()
        return self._outputs(quantized, decoded + zero, loss + zero)

    def _check_training_call(self, audio: Tensor) -> None:
        refuse_replicas_and_shards(self)
        refuse_skipped_code(self._codec, self.stages.estimator == "diveq")
        if self._codec.takes_only_mono and audio.shape[1] != 1:
            raise ValueError(f"this codec takes audio [batch, 1, samples], got {list(audio.shape)}")
        if next(self.model.parameters()).dtype in (torch.float16, torch.bfloat16):
            raise RuntimeError(
                "Harp cannot train weights in half precision, which would round its codebooks' "
                "updates away. Keep them in float32, and use torch.autocast."
            )
        if self._fast_layers:
            _require_dacs_layers(self.model)
        if self._early_backward and _autocast_dtype(audio) == torch.float16:
            raise RuntimeError(
                "early_backward cannot run under fp16 autocast: its passes come before the "
                "GradScaler's, so their gradients would underflow. Use bf16, or turn it off."
            )
        if self._early_backward and is_in_backward():
            raise RuntimeError(
                "early_backward cannot run within activation checkpointing, which would repeat "
                "its passes. It saves the same memory by itself, so use one of the two."
            )

    def _broadcast_state(self, device: torch.device) -> None:
        """Take from the first process the state that `DistributedDataParallel` has left out."""
        extra = self.get_extra_state().to(device)
        tensors = [*self.band_loss.state_dict().values(), *self.stages.state_dict().values()]
        self._processes.broadcast([extra, *tensors])
        self.set_extra_state(extra)

    def _next_draws(self, size: int) -> RandomChoices:
        """Return the random choices of this process's share of the next batch."""
        # Activation checkpointing repeats a call during `backward`, with torch's generator
        # restored. So a number from that generator tells which call is being repeated.
        mark = int(torch.randint(2**62, (), device="cpu"))
        if not is_in_backward():
            self._recent_calls[mark] = self._calls
            self._calls += 1
            if len(self._recent_calls) > _REMEMBERED_CALLS:
                del self._recent_calls[next(iter(self._recent_calls))]
        elif mark not in self._recent_calls:
            raise RuntimeError(
                "Harp cannot repeat its dropout under activation checkpointing without "
                "preserve_rng_state=True."
            )
        start = size * self._processes.rank
        total = size * self._processes.size
        return RandomChoices(self._seed, self._recent_calls[mark], start, size, total)

    @contextmanager
    def _running(self, network: nn.Module, audio: Tensor) -> Iterator[list[Tensor]]:
        """Put the fast layers in `network` if asked, and yield the weights that it then reads."""
        if self._fast_layers:
            with faster_for_one_backward(network, compile=not audio.is_cpu) as weights:
                yield weights
            return
        with ExitStack() as contexts:
            # Half precision would round the waveform, and bury a quiet increment in noise. Our
            # convolution with one output channel stays in float32.
            if _autocast_dtype(audio) and foreign_layer(network) is None:
                for layer in network.modules():
                    if is_plain_conv1d(layer) and layer.out_channels == 1:
                        contexts.enter_context(faster_layers(layer))
            yield list(self.model.parameters())

    def _outputs(self, quantized: Quantized, audio: Tensor, band_loss: Tensor) -> dict[str, Tensor]:
        out = {
            "audio": audio,
            "z": quantized.z,
            "codes": quantized.codes,
            "latents": torch.cat(list(quantized.projected), 1),
            "vq/commitment_loss": quantized.commitment_loss,
            "vq/codebook_loss": quantized.codebook_loss,
            "band/loss": band_loss,
            "n_groups": on_device(quantized.n_groups, audio),
        }
        fields = self._codec.own_fields(out)
        return Fields(out | fields) if fields else out


def _require_dacs_layers(model: nn.Module) -> None:
    """Raise `ValueError` if the option `fast_layers` cannot be right for `model`."""
    if type(model).__module__.startswith("transformers."):
        raise ValueError(f"fast_layers needs a dac.DAC, and not a {type(model).__name__}'s layers")
    for name in ("encoder", "decoder"):
        if found := foreign_layer(getattr(model, name)):
            advice = " Load weights.pth, and not package.pth." if "torch_package" in found else ""
            raise ValueError(
                "fast_layers needs DAC's own layers, without activation checkpointing or "
                f"torch.compile within them, but the {name} has {found}.{advice}"
            )


def _autocast_dtype(like: Tensor) -> torch.dtype | None:
    device = like.device.type
    is_on = not like.is_meta and torch.is_autocast_enabled(device)
    return torch.get_autocast_dtype(device) if is_on else None


@contextmanager
def _without_autocast_cache(like: Tensor) -> Iterator[None]:
    """Keep autocast from reusing a weight that it has cast in a pass without gradients."""
    dtype = _autocast_dtype(like)
    if dtype is None:
        yield
        return
    with torch.autocast(like.device.type, dtype, cache_enabled=False):
        yield
