"""`HarpLoss` is the paper's band loss. Its arguments also select the loss's variants.

To follow the paper's loss, read downwards:

1. `HarpLoss.forward`, `supervise` and `passes`, in this file, prepare the batch.
2. `method.algorithm.algorithm_1` decodes each tier, and forms the increments.
3. `method.band_loss` scores them, with the formula in `BandDistance.band_error`.

With the default arguments, nothing in `variants/` adds to the loss.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal

from torch import Tensor

from harp_dac.kernels.precision import at_least_float32
from harp_dac.method.algorithm import algorithm_1
from harp_dac.method.band_loss import BandDistance, IncrementScorer, LossHook, Terms
from harp_dac.method.bands import GaussianBands, RectangularBands, ReleasedBands
from harp_dac.method.groups import StageGroups
from harp_dac.method.mel import MelPower
from harp_dac.method.quantizer import Quantized
from harp_dac.method.routing import Decoder, Scale
from harp_dac.variants.leakage import Leakage
from harp_dac.variants.noise import with_same_noise
from harp_dac.variants.passes import Compared, Passes, of_one_group, of_some_examples


@dataclass
class HarpOutput:
    """The result of `HarpLoss` for a batch.

    Attributes:
        audio: The decode of the active groups [B, 1, samples], for the main losses. It is as long
            as the target, or a few samples shorter if the decoder has odd strides.
        loss: The weighted loss, summed over the groups. Add this scalar to the main losses.
        group_losses: Each group's band loss [groups], unweighted and detached, for logs.
        group_leakage: Each group's leakage loss [groups], also unweighted and detached. It
            measures the energy that the group adds below its nominal band.
    """

    audio: Tensor
    loss: Tensor
    group_losses: Tensor
    group_leakage: Tensor


class HarpLoss(BandDistance):
    """The HARP band loss, which trains each group on what it adds to the decode.

    With the decoder G, the input x, the stop-gradient sg, group k's latent z_k, the sum z_<k of
    the earlier groups' latents, and group k's band w_k, which is a weighting of the mel bins:

        increment_k = G(sg[z_<k] + z_k) - sg[G(z_<k)]
        loss        = weight * sum over k of mean(w_k(m) * |logmel(increment_k) - logmel(x)|)

    The mean is over examples, mel bins m and frames. An inactive group adds zero and is not
    decoded. The defaults are the paper's method. The bands are parameters of this module, so give
    them to your optimiser, without weight decay.

    Args:
        groups: The groups of stages, which give the sample rate. The default is the paper's, at
            44.1 kHz, and serves only beside a quantizer that was given groups of that rate.
        weight: The band loss's weight in the objective.
        floor: A band's weight far from its centre, as a share of its peak.
        learn_bands: Whether the bands' centres and widths are trained.
        n_mels: The number of mel bins.
        n_fft: The window of the mel spectrogram, in samples.
        hop_length: The hop of the mel spectrogram, in samples.
        subsample: With n above 1, only one example in n is scored in training, and its loss is
            multiplied by n. The expected loss and gradients stay the same.
        compare: What is compared with the input: the "increment", or, as ablations, the
            "cumulative" decode or the decode of the group "alone".
        stop_gradient: Whether a group's loss is kept from reaching the earlier groups' latents.
        band_shape: The form of w_k. "gaussian" is the paper's. "rectangular" is its ablation,
            which is flat within each group's nominal band and zero outside. "released" is the
            Gaussian of the authors' code, whose floor is learned too.
        leakage_weight: The weight of the leakage loss, which penalises the energy that a group
            adds below its nominal band. The paper does not have this loss.
        sample_groups: Whether to score only one of an example's n active groups in training, and
            multiply its loss by n. Again the expected loss and gradients stay the same.

    Raises:
        ValueError: If an argument is out of range, or if `sample_groups` is set while `compare`
            or `stop_gradient` is not at its default.
    """

    _was_given_groups = True

    def __init__(
        self,
        groups: StageGroups | None = None,
        weight: float = 5.0,
        floor: float = 0.3,
        learn_bands: bool = True,
        n_mels: int = 80,
        n_fft: int = 1024,
        hop_length: int = 256,
        subsample: int = 1,
        compare: Compared = "increment",
        stop_gradient: bool = True,
        band_shape: Literal["gaussian", "rectangular", "released"] = "gaussian",
        leakage_weight: float = 0.0,
        sample_groups: bool = False,
    ):
        if subsample < 1:
            raise ValueError(f"subsample must be at least 1, got {subsample}")
        if compare not in ("increment", "cumulative", "alone"):
            raise ValueError(f"compare must be increment, cumulative or alone, got {compare!r}")
        if sample_groups and not (compare == "increment" and stop_gradient):
            raise ValueError("sample_groups needs compare: increment and stop_gradient: true")
        was_given_groups = groups is not None
        groups = groups or StageGroups()
        mel = MelPower(groups.sample_rate, n_mels, n_fft, hop_length)
        super().__init__(groups, mel, _bands(band_shape, groups, mel, floor, learn_bands))
        self._was_given_groups = was_given_groups
        self._leakage = Leakage(groups, n_mels)
        self.weight = weight
        self.leakage_weight = leakage_weight
        self.subsample = subsample
        self.sample_groups = sample_groups
        self.compare = compare
        self.stop_gradient = stop_gradient

    def forward(
        self,
        decoder: Decoder,
        quantized: Quantized,
        target: Tensor,
        backward_scale: Scale | None = None,
    ) -> HarpOutput:
        """Decode a batch tier by tier, and compare each group's increment with the input.

        If the decoder draws random noise, every tier gets the same.

        Args:
            decoder: The codec's decoder, such as `model.decoder`.
            quantized: The result of `GroupQuantizer`.
            target: The codec's input [B, 1, samples].
            backward_scale: The factor by which you will multiply `loss` before `backward`
                (1 if you don't). If it is given, each lower tier is backpropagated through the
                decoder at once and freed, so memory does not grow with the groups. Zero
                the gradients before this call, not after it. The factor is ignored if `compare` or
                `stop_gradient` is not at its default.

        Returns:
            The decode for your other losses, and the loss to add to them.

        Raises:
            ValueError: If `target` does not have the shape of the decode, or the bands' sample
                rate is not known to be the model's.
        """
        self._check_sample_rate(quantized, target)
        terms = {
            "band": (self.weight, self.score),
            "leakage": (self.leakage_weight, self._leakage.score),
        }
        audio, loss, by_group = self.supervise(decoder, quantized, target, terms, backward_scale)
        return HarpOutput(audio, loss, by_group["band"], by_group["leakage"])

    def supervise(
        self,
        decoder: Decoder,
        quantized: Quantized,
        target: Tensor,
        terms: Terms,
        backward_scale: Scale | None = None,
        watch: LossHook | None = None,
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """Decode a batch tier by tier, and apply the given losses to each group's increment.

        This is `forward` with losses of your choice, all of which share the same decoder passes.

        Args:
            decoder: The codec's decoder.
            quantized: The result of `GroupQuantizer`.
            target: The codec's input [B, 1, samples].
            terms: A pair (weight, function) for each loss, by name. The function takes an
                `Increment` of N examples, and returns their losses [N].
            backward_scale: See `forward`.
            watch: A hook that is called, before a pass's graph is freed, for each loss that has a
                weight. It gets the name, the weighted loss and the increments [N, 1, samples].

        Returns:
            The decode [B, 1, samples], the weighted sum of the terms, and each term's unweighted
            loss for each group [groups].

        Raises:
            ValueError: If the quantizer has another number of groups than this loss, or `target`
                does not have the shape of the decode.
        """
        if len(quantized.latents) != len(self.groups):
            raise ValueError(
                f"the quantizer has {len(quantized.latents)} groups, the loss {len(self.groups)}"
            )
        if target.dim() == 2:
            target = target[:, None]
        if target.shape[-1] <= self.mel.n_fft // 2:
            raise ValueError(
                f"the band loss needs audio of more than {self.mel.n_fft // 2} samples, as "
                f"[batch, channels, samples], but got {list(target.shape)}"
            )

        def decode(latent: Tensor) -> Tensor:
            audio = decoder(latent)
            _check_target(target, audio, quantized)
            return at_least_float32(audio[..., : target.shape[-1]])

        shares = target.new_full((len(target),), 1 / len(target))
        by_group = {name: target.new_zeros(len(self.groups)) for name in terms}
        scorer = IncrementScorer(terms, self.mel, target, shares, by_group, watch)
        audio, loss = with_same_noise(self.passes, decode, quantized, scorer, backward_scale)
        return audio, loss, by_group

    def passes(
        self,
        decode: Decoder,
        quantized: Quantized,
        scores: IncrementScorer,
        backward_scale: Scale | None,
    ) -> tuple[Tensor, Tensor]:
        """Run and score the decoder passes of the paper's Algorithm 1, or of the chosen variant.

        Args:
            decode: The decoder.
            quantized: The result of `GroupQuantizer`.
            scores: A callable that returns the scalar loss of one pass, given its increments
                [N, 1, samples], their indices in the batch [N] and their groups [N].
            backward_scale: See `forward`.

        Returns:
            The decode [B, 1, samples], and the sum of the passes' losses.
        """
        latents = quantized.latents
        is_training = self.training and quantized.model_is_training
        is_sampled = is_training and (self.sample_groups or self.subsample > 1)
        is_ablated = self.compare != "increment" or not self.stop_gradient
        if not (is_sampled or is_ablated):
            return algorithm_1(decode, latents, quantized.n_groups, scores, backward_scale)

        if is_sampled and self.sample_groups:
            return of_one_group(self.subsample, decode, quantized, scores, backward_scale)
        if is_ablated:
            run = partial(Passes.ablated, compare=self.compare, stop_gradient=self.stop_gradient)
        else:
            run = partial(Passes.as_in_the_paper, backward_scale=backward_scale)
        if is_sampled:
            return of_some_examples(run, self.subsample, decode, quantized, scores)
        return run(Passes(decode, scores, latents, quantized.n_groups))

    def leakage(self, power: Tensor, target_power: Tensor, group: int | Tensor) -> Tensor:
        """Return each example's leakage loss [N], for the energy added below its group's band.

        The loss sums the increment's energy in each mel bin, times that bin's `shortfall`. The sum
        is divided by one plus the increment's energy, counting no more in a bin than the input has.

        Args:
            power: The increments' mel power [N, mels, frames].
            target_power: The inputs' mel power, of the same shape.
            group: The group that made the increments: one for all, or one for each [N].
        """
        return self._leakage(power, target_power, group)

    @property
    def shortfall(self) -> Tensor:
        """Each mel bin's squared distance below each group's nominal band [groups, mels].

        The mel axis has length 1. The distance is zero within the band and above it.
        """
        return self._leakage.shortfall

    def _check_sample_rate(self, quantized: Quantized, target: Tensor) -> None:
        rate, hop = self.groups.sample_rate, self.groups.hop_length
        is_default = (rate, hop) == (StageGroups.sample_rate, StageGroups.hop_length)
        frames = quantized.latents.shape[-1]
        if quantized.sample_rate not in (None, rate):
            cause = f"the quantizer's groups are at {quantized.sample_rate} Hz"
        elif quantized.sample_rate is None and not self._was_given_groups:
            cause = "that is only the default"
        elif is_default and abs(target.shape[-1] / hop - frames) > 1:
            cause = f"that is the default, with a hop of {hop} that is not the model's"
        else:
            return
        raise ValueError(
            f"HarpLoss has the bands of {rate} Hz, but {cause}. "
            "Give it StageGroups.for_model(model), or use harp_dac.Harp(model)."
        )


def _check_target(target: Tensor, decoded: Tensor, quantized: Quantized) -> None:
    """Check `target` against the decode of some of its examples."""
    _, batch, _, frames = quantized.latents.shape
    shape = [batch, *decoded.shape[1:]]
    # Padding to whole frames, and odd strides, change the length a little.
    slack = 2 * shape[-1] / frames
    if list(target.shape[:-1]) != shape[:-1] or abs(target.shape[-1] - shape[-1]) > slack:
        raise ValueError(
            f"the target has shape {list(target.shape)}, but the decode has {shape}. "
            "Give the codec's own input, as [batch, channels, samples]."
        )


def _bands(
    shape: str, groups: StageGroups, mel: MelPower, floor: float, learn: bool
) -> GaussianBands:
    edges = mel.first_bins_from(groups.band_edges)
    if shape == "rectangular":
        return RectangularBands(edges)
    kinds = {"gaussian": GaussianBands, "released": ReleasedBands}
    if shape not in kinds:
        raise ValueError(f"unknown band_shape {shape!r}")
    bands = kinds[shape](len(groups), mel.n_mels, floor, learn)
    if groups.edges is not None:
        bands.place_between(edges)
    return bands
