"""Our config keys, each with its type, default, limits and help.

A *section* is a dataclass whose fields are keys. As in argbind, the class's name is the prefix of
its keys: the field `lr` of `AdamW` is the key `AdamW.lr`. A section is therefore named after the
class or function that it configures, so write `sections.HarpLoss` to tell it from the loss itself.
The keys of `RunSettings` have no prefix.

The names and defaults are those of DAC's training script, so a config file that says nothing of
HARP trains a plain DAC. Each field is documented by its help, which `--help` and docs/config.md
show.
"""

import copy
from dataclasses import dataclass, field
from typing import Any, Literal

BAND_LOSS = "band/loss"
"""The name of the paper's band loss in `lambdas` and in the logs."""
LEAKAGE_LOSS = "band/leakage"
"""The name of our loss on the energy that an increment has below its band."""
SPLIT_MEL_LOSS = "mel/bands"
"""The name of BSCodec's mel loss, which is averaged over its bands."""
ADVERSARIAL_LOSSES = ("adv/gen_loss", "adv/feat_loss")
"""The names of the losses that need a discriminator."""
LOSS_NAMES = (
    "mel/loss",
    "stft/loss",
    "waveform/loss",
    "si_sdr/loss",
    *ADVERSARIAL_LOSSES,
    "vq/commitment_loss",
    "vq/codebook_loss",
    BAND_LOSS,
    LEAKAGE_LOSS,
    SPLIT_MEL_LOSS,
)
"""The names of all built-in losses, which `--help` lists without importing them."""
PLACE_KEYS = ("save_path", "resume", "resume_if_present", "tag")
"""The keys that say which run a command means. They are never taken from a checkpoint."""
EXECUTION_KEYS = frozenset(
    {
        *PLACE_KEYS,
        *("device", "nproc", "num_workers", "grad_accum", "compile", "timeout_minutes"),
        *("max_minutes", "max_skipped", "max_bad_steps", "val_batch_size", "load_weights"),
        *("log_freq", "log_grad_norms", "valid_freq", "sample_freq", "val_idx", "roundtrip"),
        *("save_iters", "save_minutes", "val_metrics"),
    }
)
"""The keys that say how a run is executed, logged or saved, and not what it learns."""


def key(default: object, help: str, **limits: float) -> Any:
    """Declare a key as a field of a section.

    Args:
        default: The key's default. Each instance of the section gets its own copy.
        help: What the key means, in whole sentences that stand alone.
        **limits: Inclusive bounds `min` and `max`, or exclusive bounds `above` and `below`. In a
            list or a dict they apply to every number.

    Returns:
        A dataclass field. It is typed `Any` so that it can be assigned to a field of any type.
    """
    return field(default_factory=lambda: copy.deepcopy(default), metadata={"help": help, **limits})


@dataclass
class RunSettings:
    """These keys have no prefix. They set the data, the losses and the course of a training run."""

    imports: list[str] = key(
        [],
        "Your own modules or .py files to import first, so that the parts they register can be "
        "used. A relative path is relative to the YAML file that names it.",
    )
    data: str | None = key(
        None,
        "The audio for training and validation: a folder, a file list, or SOURCE:LOCATION for a "
        "registered data source. It is split as its columns, lists or names say, or else by "
        "holding out 5%. It overrides build_dataset.folders.",
    )
    synthetic_clips: int = key(
        0,
        "If no data is given, synthesise this many three-second clips and train on them.",
        min=0,
        max=10**5,
    )
    max_skipped: float = key(
        0.35,
        "The run stops if more than this fraction of the attempts to read a file fail.",
        min=0,
        max=1,
    )
    architecture: str = key(
        "dac",
        "The model to train: dac, bscodec (a separate DAC for each frequency band), or one that "
        "you have registered. The stock dac package can load only the first. By default, "
        "init_from takes that of its weights, which may also be mimi or encodec.",
    )
    save_path: str = key("ckpt", "The run's folder, which receives its checkpoints and logs.")
    resume: bool = key(
        False,
        "Continue the run in save_path with its checkpoint's config. The flag also takes the "
        "folder: --resume RUN. It is an error if there is no checkpoint.",
    )
    resume_if_present: bool = key(
        False,
        "Continue the run in save_path if it has a checkpoint, and otherwise start it. A run with "
        "other data or other first weights is refused.",
    )
    tag: str = key(
        "latest", "The checkpoint in save_path to resume from, such as latest, best or 10k."
    )
    load_weights: bool = key(
        False,
        "This key has no effect, because a resumed run always reads weights.pth. It is accepted "
        "so that DAC's own configs load.",
    )
    init_from: str | None = key(
        None,
        "The weights to fine-tune: a weights.pth, a run folder, the folder or hub name of a "
        "transformers DacModel, MimiModel or EncodecModel, or one of DAC's releases (44khz, 24khz, "
        "16khz, 44khz-16kbps).",
    )
    init: Literal["dac", "transform", "filterbank"] = key(
        "dac",
        "How the weights are initialised if init_from is not set: dac (at random, as in DAC), "
        "transform (every layer is set to part of a transform codec) or filterbank (the outer "
        "layers are set to a filterbank, as inner_only needs). The last two are ours, and also "
        "fit the quantizer to the data.",
    )
    init_clips: int = key(
        700,
        "The number of one-second clips to which the quantizer is fitted when init is transform "
        "or filterbank. With 0 the quantizer stays random.",
        min=0,
        max=10000,
    )
    freeze: list[Literal["encoder", "quantizer", "decoder"]] = key(
        [], "The parts of the generator whose weights stay fixed during training."
    )
    lr_warmup: int = key(
        0,
        "The number of updates, at the beginning, over which the learning rates rise linearly.",
        min=0,
    )
    lr_factors: dict[str, float] = key(
        {},
        "Factors on the generator's learning rate for some of its parameters. Name them as "
        "encoder, quantizer, decoder, bands (the band loss's centres and widths), a loss that "
        "has parameters, or a pattern such as *.bias. If several names match a parameter, their "
        "factors are multiplied.",
        min=0,
    )
    weight_average: float = key(
        0.0,
        "The decay of an exponential moving average of the generator's weights, which is "
        "validated too and saved as average/weights.pth. A decay of 0 turns it off.",
        min=0,
        below=1,
    )
    disc_warmup: int | None = key(
        None,
        "The number of steps for which the discriminator trains before the generator receives "
        "the adversarial losses. If init_from gives weights without a discriminator, the default "
        "is 1000, or a fifth of num_iters if that is less. Otherwise it is 0.",
        min=0,
    )
    hold_generator: bool = key(
        False,
        "With init_from, keep the generator as it is during disc_warmup. Otherwise it learns from "
        "its other losses meanwhile.",
    )
    device: Literal["auto", "cpu", "cuda"] = key(
        "auto", "The device to train on. auto chooses cuda if a GPU is visible, and otherwise cpu."
    )
    nproc: int | None = key(
        None,
        "The number of training processes to start on this machine. By default there is one for "
        "each visible GPU, or one on a CPU.",
        min=1,
        max=1024,
    )
    timeout_minutes: float = key(
        10.0,
        "How many minutes a process waits for the others, at start-up or in a collective "
        "operation such as an all-reduce, before the run fails. Reading one file may take 80% of "
        "that.",
        above=0,
        max=10000,
    )
    seed: int = key(
        0,
        "The random seed for the initial weights and for dropout. The order of the data has its "
        "own seed, AudioLoader.shuffle_state.",
        min=0,
        below=2**32,
    )
    num_iters: int = key(250000, "The total number of training steps.", min=1, max=10**10)
    max_minutes: float | None = key(
        None,
        "Save and stop, with exit status 75, before the command has run for this many minutes.",
        above=0,
    )
    save_minutes: float | None = key(
        15.0,
        "Save latest whenever this many minutes have passed without a checkpoint.",
        above=0,
    )
    batch_size: int = key(
        12, "The number of examples in a training step, over all processes.", min=1, max=65536
    )
    grad_accum: int = key(
        1,
        "The number of micro-batches into which each process splits its part of the batch. A "
        "larger number needs less memory, and does not change the batch size.",
        min=1,
        max=65536,
    )
    val_batch_size: int = key(
        10, "The number of examples in a validation batch, over all processes.", min=1, max=65536
    )
    num_workers: int = key(
        8,
        "The number of data loader processes on each machine. As in DAC, they are divided among "
        "its training processes. With 0, each training process loads its own data.",
        min=0,
        max=1024,
    )
    amp: bool = key(
        False, "Train in mixed precision, as DAC's key does. It is the same as precision: fp16."
    )
    precision: Literal["fp32", "bf16", "fp16"] | None = key(
        None,
        "The floating-point format in which the networks run. It overrides amp. By default it is "
        "fp16 with amp, and otherwise fp32.",
    )
    tf32: bool = key(
        True,
        "Allow a GPU to use TF32 in convolutions during training, as DAC's training does, and in "
        "the decoder during validation.",
    )
    compile: bool | None = key(
        None,
        "Whether to run the Snake activation as one fused Triton kernel, which needs a GPU. By "
        "default it is fused on a GPU, and not on a CPU.",
    )
    lambdas: dict[str, float] = key(
        {
            "mel/loss": 100.0,
            "adv/feat_loss": 2.0,
            "adv/gen_loss": 1.0,
            "vq/commitment_loss": 0.25,
            "vq/codebook_loss": 1.0,
        },
        "The weights of all losses, by name. A loss that is left out has weight 0. To change one "
        "weight and keep the others, set lambdas.NAME.",
        min=0,
    )
    shelf_db: float = key(
        0.0,
        "The depth of the shelf filter in dB (ours). An example that uses only its first n groups "
        "is trained to match its input attenuated by this much above the band of the last of "
        "them. A depth of 0 turns it off.",
        min=0,
        max=200,
    )
    targets: list[str] = key(
        [],
        "The names of registered targets to apply, in order. Each modifies the audio that the "
        "decoder's output is compared with.",
    )
    discriminators: list[str] = key(
        ["dac"],
        "The discriminators to train against: dac (DAC's own, set by the Discriminator keys), "
        "any that you have registered, or both.",
    )
    callbacks: list[str] = key(
        [],
        "The names of registered callbacks, which are called when the run logs, validates or "
        "saves.",
    )
    disc_every: int = key(1, "Update the discriminator once in this many steps.", min=1)
    grad_clip: float = key(1000.0, "Clip the generator's gradient to this L2 norm.", above=0)
    grad_clip_d: float = key(10.0, "Clip the discriminator's gradient to this L2 norm.", above=0)
    max_bad_steps: int = key(
        10,
        "A step whose loss or gradient is not finite is skipped. The run stops after this many "
        "such steps in a row.",
        min=1,
    )
    log_freq: int = key(
        50,
        "Write the scalars of all steps so far to TensorBoard once in this many steps. "
        "A line of progress is printed then too, but at most one in 20 seconds.",
        min=1,
        max=10**5,
    )
    log_grad_norms: bool = key(
        False,
        "Log the norm of each weighted loss's gradient with respect to the decoded waveform, "
        "which shows how the losses are balanced.",
    )
    valid_freq: int = key(
        1000, "The number of steps between validations. Each also saves a checkpoint.", min=1
    )
    val_metrics: list[Literal["pesq", "stoi"]] = key(
        [], "Measures of speech that each validation adds for every tier. pesq needs an extra."
    )
    sample_freq: int = key(
        10000,
        "The number of steps between writes of audio samples and figures to TensorBoard.",
        min=1,
    )
    save_iters: list[int] = key(
        [10000, 50000, 100000, 200000],
        "The steps at which a checkpoint is saved and kept, in addition to latest and best.",
        min=0,
    )
    val_idx: list[int] = key(
        [0, 1, 2, 3, 4, 5, 6, 7],
        "The indices of the validation examples whose audio is written to TensorBoard.",
        min=0,
    )
    roundtrip: bool = key(
        False,
        "After training, encode and decode a clip with the stock dac commands, to check that "
        "they accept the checkpoint.",
    )
    inner_only: bool = key(
        False,
        "Train only the innermost strided blocks and the quantizer, and compute the frozen outer "
        "layers as matrix products, which is faster (ours). The outer layers must be a "
        "filterbank, which init: filterbank provides.",
    )
    lr_cooldown: float = key(
        0.0,
        "The fraction of num_iters, at the end, over which the learning rates fall linearly to "
        "zero.",
        min=0,
        max=1,
    )
    causal: list[Literal["encoder", "decoder"]] = key(
        [],
        "The parts of the generator whose taps that look ahead are held at zero, for streaming "
        "with a short delay (ours). With init_from, parts that are causal stay so, unless this key "
        "is given as a flag.",
    )
    band_edges: list[float] | None = key(
        None,
        "The frequencies in Hz at which the groups' bands meet, one fewer than there are groups "
        "(ours). The band loss's bands start between them, and the leakage loss, the shelf and "
        "init_in_bands follow them. By default they are the paper's 1000, 4000 and 10000.",
        above=0,
    )
    init_in_bands: bool = key(
        False,
        "When init is transform or filterbank, fit each stage only to the frequencies from its "
        "group's band upwards, which gives the groups an order (ours).",
    )
    noise_table: bool = key(
        False,
        "When init is filterbank, store the treble's noise levels and random signs in the spare "
        "dimensions of the third stage, so that the treble does not buzz (ours). That stage needs "
        "three dimensions for each band and two more, and the quantizer must be frozen.",
    )
    repeat: int | None = key(
        None,
        "The number of this repeat of an experiment (ours). It sets both seed and "
        "train/AudioLoader.shuffle_state, so that repeats differ in their first weights, their "
        "dropout and the order of their data, and share their validation.",
        min=0,
        below=2**32,
    )

    @property
    def number_format(self) -> str:
        """The format that `precision` and `amp` choose together: "fp32", "bf16" or "fp16"."""
        if self.precision:
            return self.precision
        return "fp16" if self.amp else "fp32"

    @property
    def starts_as_transform(self) -> bool:
        """Whether a new run gets the transform or the filterbank initialisation."""
        return self.init != "dac" and self.init_from is None

    @property
    def has_band_loss(self) -> bool:
        """Whether the band loss or the leakage loss has a weight."""
        return any(self.lambdas.get(name) for name in (BAND_LOSS, LEAKAGE_LOSS))

    @property
    def target_names(self) -> list[str]:
        """The targets to apply, each once: those of `targets`, then the shelf if it is on."""
        names = list(self.targets)
        if self.shelf_db:
            names.append("shelf")
        return list(dict.fromkeys(names))

    @property
    def is_adversarial(self) -> bool:
        """Whether an adversarial loss has a weight, so that the run needs a discriminator."""
        return any(self.lambdas.get(name) for name in ADVERSARIAL_LOSSES)


@dataclass
class DAC:
    """These keys are the arguments of `dac.DAC`, the generator."""

    sample_rate: int = key(
        44100, "The model's sample rate in Hz. All audio is resampled to it.", min=1000, max=10**6
    )
    encoder_dim: int = key(
        64,
        "The number of channels in the encoder's first layer. It doubles at each stride.",
        min=1,
        max=1024,
    )
    encoder_rates: list[int] = key(
        [2, 4, 8, 8],
        "The strides of the encoder's blocks. Their product is the hop: the number of samples in "
        "a frame of codes.",
        min=2,
        max=1024,
    )
    latent_dim: int | None = key(
        None,
        "The number of channels in the encoder's output. By default it is DAC.encoder_dim, "
        "doubled once for each stride.",
        min=1,
        max=65536,
    )
    decoder_dim: int = key(
        1536,
        "The number of channels in the decoder's first layer. It halves at each stride.",
        min=2,
        max=16384,
    )
    decoder_rates: list[int] = key(
        [8, 8, 4, 2],
        "The strides of the decoder's blocks. Their product must equal that of DAC.encoder_rates.",
        min=1,
        max=1024,
    )
    n_codebooks: int = key(
        9,
        "The number of stages in the residual vector quantizer (RVQ). Each has one codebook.",
        min=1,
        max=256,
    )
    codebook_size: int = key(1024, "The number of entries in each codebook.", min=2, max=65536)
    codebook_dim: int | list[int] = key(
        8,
        "The dimension of a codebook's entries: one value for all stages, or one for each.",
        min=1,
        max=4096,
    )
    quantizer_dropout: float = key(
        0.0,
        "The fraction of examples that use a random number of RVQ stages, as in DAC. It is "
        "ignored when group dropout applies: see GroupQuantizer.dropout.",
        min=0,
        max=1,
    )


@dataclass
class Discriminator:
    """These keys are the arguments of DAC's `Discriminator`."""

    sample_rate: int | None = key(
        None,
        "The sample rate in Hz that the discriminators assume. By default it is DAC.sample_rate.",
        min=1000,
        max=10**6,
    )
    rates: list[int] = key(
        [],
        "The downsampling factors of the multi-scale waveform discriminators, one for each.",
        min=1,
        max=1024,
    )
    periods: list[int] = key(
        [2, 3, 5, 7, 11],
        "The periods of the multi-period discriminators in samples, one for each.",
        min=1,
        max=1024,
    )
    fft_sizes: list[int] = key(
        [2048, 1024, 512],
        "The FFT sizes of the spectrogram discriminators in samples, one for each.",
        min=8,
        max=65536,
    )
    bands: list[list[float]] = key(
        [[0.0, 0.1], [0.1, 0.25], [0.25, 0.5], [0.5, 0.75], [0.75, 1.0]],
        "The frequency bands into which each spectrogram discriminator splits its input. Each is "
        "a pair [low, high] of fractions of the Nyquist frequency.",
        min=0,
        max=1,
    )


@dataclass
class StageGroups:
    """These keys divide the RVQ stages into groups of consecutive stages."""

    sizes: list[int] | None = key(
        None,
        "The number of consecutive RVQ stages in each group. They must add up to "
        "DAC.n_codebooks. By default the stages are split evenly, and the first groups take the "
        "remainder, so that nine stages give 3, 2, 2 and 2.",
        min=1,
    )
    n_groups: int | None = key(
        None,
        "The number of groups into which the RVQ stages are split if StageGroups.sizes is not "
        "set. By default it is 4, or the number of stages if that is smaller. If neither key is "
        "set, init_from keeps the groups of its weights.",
        min=1,
    )


@dataclass
class GroupQuantizer:
    """These keys say how the quantizer trains: its dropout, codebook updates and gradients."""

    dropout: float | None = key(
        None,
        "The probability of group dropout, in which an example uses only its first n groups, "
        "for a random n. By default it is 0.5 if shelf_db is set or a loss on the groups, such "
        "as band/loss, has a weight. Otherwise DAC.quantizer_dropout applies instead.",
        min=0,
        max=1,
    )
    dropout_unit: Literal["group", "batch"] = key(
        "group",
        "How group dropout is drawn: group (for each example) or batch (once for the whole "
        "batch, as in the HARP authors' code).",
    )
    codebook_update: Literal["gradient", "ema"] = key(
        "gradient",
        "How codebooks learn: gradient (as in DAC) or ema (moving averages, as in the HARP paper).",
    )
    ema_decay: float = key(
        0.99,
        "The decay of the moving averages behind codebook_update: ema and revive_below.",
        min=0,
        below=1,
    )
    seed_step: int | None = key(
        None,
        "Train without quantization for this many steps, then initialise the quantizer from the "
        "data, with principal axes and k-means (ours). By default, and with init_from, the run "
        "quantizes from its first step.",
        min=0,
    )
    revive_below: float = key(
        0.0,
        "A codebook entry that is used less than this fraction of the average is replaced by a "
        "vector from the batch (ours). With 0, none is replaced.",
        min=0,
        below=1,
    )
    detach_residual: bool = key(
        False,
        "Detach the residual between RVQ stages, so that no stage sends gradients to earlier "
        "ones, as in the HARP authors' code.",
    )
    average_losses: bool = key(
        False,
        "Average the commitment and codebook losses over the active stages, as in the HARP "
        "authors' code. DAC sums them.",
    )
    estimator: Literal["straight_through", "diveq"] = key(
        "straight_through",
        "How gradients cross the quantizer: straight_through (as in DAC and the HARP paper) or "
        "diveq, in which the length of the quantization error carries gradients too.",
    )


@dataclass
class HarpLoss:
    """These keys are the arguments of `harp_dac.HarpLoss`, which computes the band loss."""

    floor: float = key(
        0.3,
        "The weight that a group's band gives to mel bins far from its centre, relative to the "
        "weight at the centre.",
        min=0,
        max=1,
    )
    learn_bands: bool = key(
        True, "Train the centre and the width of each group's band. Otherwise they stay fixed."
    )
    n_mels: int = key(80, "The number of mel bins in the band loss's spectrogram.", min=2, max=4096)
    n_fft: int = key(
        1024, "The STFT window of the band loss's spectrogram, in samples.", min=16, max=65536
    )
    hop_length: int = key(
        256, "The STFT hop of the band loss's spectrogram, in samples.", min=1, max=65536
    )
    subsample: int = key(
        1,
        "Compute the band loss on only one example in this many, which saves decoder passes "
        "(ours). The loss is rescaled, so its expected value stays the same.",
        min=1,
        max=65536,
    )
    sample_groups: bool = key(
        False,
        "Compute an example's band loss on only one of its groups, drawn at random, which saves "
        "decoder passes (ours). The loss is rescaled, so its expected value stays the same.",
    )
    compare: Literal["increment", "cumulative", "alone"] = key(
        "increment",
        "What the band loss compares with the input for each group: increment (what the group "
        "adds to the decode, as in the HARP paper), cumulative (the decode of all groups up to "
        "it) or alone (the decode of that group by itself).",
    )
    stop_gradient: bool = key(
        True,
        "Stop the gradient of a group's band loss from reaching the earlier groups, as in the "
        "HARP paper.",
    )
    band_shape: Literal["gaussian", "rectangular", "released"] = key(
        "gaussian",
        "How a band weights the mel bins: gaussian (as in the HARP paper), rectangular (the "
        "paper's ablation, with no weight outside the band) or released (a Gaussian with a "
        "learned floor, as in the HARP authors' code).",
    )


@dataclass
class AdamW:
    """These keys set the optimisers of the generator and the discriminator."""

    lr: float = key(1e-3, "The learning rate, before warm-up, decay and cool-down.", min=0)
    betas: list[float] = key(
        [0.9, 0.999],
        "The two decay rates of Adam's moving averages: of the gradient, and of its square.",
        min=0,
        below=1,
    )
    eps: float = key(
        1e-8, "The constant added to the denominator of Adam's update, for stability.", above=0
    )
    weight_decay: float = key(
        0.01,
        "The decoupled weight decay. It is never applied to the band loss's centres and widths.",
        min=0,
    )
    amsgrad: bool = key(False, "Use the AMSGrad variant of Adam.")


@dataclass
class ExponentialLR:
    """This key sets the decay of the learning rates."""

    gamma: float = key(
        1.0, "The learning rate is multiplied by this factor after each update.", above=0, max=1
    )


@dataclass
class build_dataset:
    """This key names the audio of each domain, as in DAC's function `build_dataset`."""

    folders: dict[str, list[str]] | None = key(
        None,
        "The audio by domain, such as speech or music. Each domain has a list of sources: "
        "folders, file lists or glob patterns. Examples are taken from the domains in turn. Set "
        "this key in the scopes train and val, or set data instead.",
    )


@dataclass
class AudioDataset:
    """These keys are the arguments of audiotools' `AudioDataset`, which draws the excerpts."""

    n_examples: int | None = key(
        None,
        "The number of different excerpts drawn from each domain. Training repeats them once all "
        "have been used, and each validation uses all of its own. By default training never "
        "repeats one, and validation has 1000.",
        min=1,
        below=2**32,
    )
    duration: float = key(0.5, "The length of an excerpt, in seconds.", above=0, max=600)
    loudness_cutoff: float | None = key(
        -40.0,
        "An excerpt that is no louder than this, in LUFS, is drawn again from the same file, for "
        "up to eight tries. With null, the first excerpt is always taken.",
    )
    without_replacement: bool = key(
        True,
        "Use every file of a domain once before any is used again. Otherwise each example draws "
        "a source and then a file at random.",
    )
    num_channels: int = key(
        1,
        "The number of channels in an excerpt. It must be 1, because DAC is mono. "
        "AudioLoader.channel says how several channels become one.",
        min=1,
        max=1,
    )


@dataclass
class AudioLoader:
    """These keys say how files are found, ordered and read, as in audiotools' `AudioLoader`."""

    shuffle: bool = key(
        True, "Shuffle the files of each domain. Otherwise each source is read in order of name."
    )
    shuffle_state: int = key(0, "The random seed for shuffling the files.", min=0, below=2**32)
    weights: list[float] | None = key(
        None,
        "The relative probability of drawing from each source of a domain. It applies only if "
        "AudioDataset.without_replacement is false. By default all sources are equally likely.",
        min=0,
    )
    relative_path: str = key(
        "",
        "The folder against which relative paths in a file list are resolved. By default it is "
        "the working directory or the list's own folder, whichever holds the files.",
    )
    ext: list[str] | None = key(
        None,
        "The file extensions to look for, such as wav and flac. By default those of all "
        "supported audio formats are included.",
    )
    columns: dict[str, str | None] = key(
        {},
        "The columns of a list or table to use, as in {audio: clean, speaker: singer}. By default "
        "they are known by their names. An empty name turns one off.",
    )
    channel: Literal["mean", "random"] = key(
        "mean",
        "How a file with several channels becomes mono: mean (their average, or one channel if "
        "they cancel each other) or random (one audible channel, drawn for each excerpt).",
    )


@dataclass
class build_transform:
    """These keys name the transforms of each excerpt, as in DAC's function `build_transform`."""

    preprocess: list[str] = key(
        ["Identity"],
        "The transforms that are applied first to every excerpt. Each is the name of a transform "
        "of audiotools, or of one that you have registered.",
    )
    augment: list[str] = key(
        ["Identity"],
        "The transforms that are applied after those of preprocess, with probability augment_prob.",
    )
    augment_prob: float = key(
        1.0, "The probability that an excerpt gets the transforms of augment.", min=0, max=1
    )
    postprocess: list[str] = key(
        ["Identity"], "The transforms that are applied last to every excerpt, such as VolumeNorm."
    )
    corrupt: list[str] = key(
        [],
        "Ours: transforms that then change only the codec's input, such as BackgroundNoise. The "
        "decode is still compared with the clean excerpt, so the codec learns to undo them.",
    )
    corrupt_prob: float = key(
        1.0, "The probability that an excerpt gets the transforms of corrupt.", min=0, max=1
    )
