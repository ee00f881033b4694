"""Check the rules that span several keys, before any model is built."""

import math

import numpy as np
from dac.nn.loss import L1Loss, MelSpectrogramLoss, MultiScaleSTFTLoss
from scipy.signal import get_window

from harp_dac.config import schema, sections
from harp_dac.config.resolve import Config
from harp_dac.harp_loss import HarpLoss
from harp_dac.init.transform import narrowest
from harp_dac.method.groups import StageGroups, group_sizes
from harp_dac.plugins import registry
from harp_dac.support.errors import UserError

# These limits lie far above any real run. They turn a slip into an error that names the key,
# where it would otherwise exhaust the memory.
_MAX_BATCH_SAMPLES = 2**31  # 13 hours at 44.1 kHz
_MAX_CHANNELS = 2**14
_MAX_CODEBOOK_VALUES = 2**28
_MAX_WINDOW = 2**17  # in samples
_MAX_MELS = 4096
_MAX_SCALES = 64


def require(condition: object, message: str) -> None:
    """Raise `UserError` with `message` unless `condition` is true."""
    if not condition:
        raise UserError(message)


def check_run(config: Config, n_processes: int) -> None:
    """Check that a run's keys agree with each other, except for the model's sizes.

    `n_processes` counts the training processes over all machines.

    Raises:
        UserError: If keys contradict each other, or name a part that is not registered.
    """
    run = config.run
    require(
        run.batch_size % (n_processes * run.grad_accum) == 0,
        f"batch_size {run.batch_size} is global and cannot be divided among {n_processes} "
        f"process(es) x grad_accum {run.grad_accum}",
    )
    require(any(run.lambdas.values()), "lambdas: every loss has weight 0")
    _check_names(config)
    require(
        run.init_from
        or "quantizer" not in run.freeze
        or config.values["GroupQuantizer.seed_step"] is None,
        "freeze: a frozen quantizer cannot be initialised from the data. Set "
        "GroupQuantizer.seed_step to null.",
    )
    require(run.save_path, "save_path is empty")
    require(run.data != "", "data is empty")
    require(run.init_from != "", "init_from is empty")
    for scope in schema.OPTIMIZER_SCOPES:
        require(len(config.section(sections.AdamW, scope).betas) == 2, "AdamW.betas: give two")
    _check_dac_losses(config)


def _check_architecture(config: Config) -> None:
    run = config.run
    require(
        not run.roundtrip or run.architecture == "dac",
        f"roundtrip: stock dac cannot load architecture {run.architecture}",
    )
    if run.architecture == "bscodec":
        require(
            not (run.has_band_loss or run.shelf_db),
            "architecture bscodec takes no band loss and no shelf_db",
        )
        require(
            not config.values["GroupQuantizer.dropout"]
            and not config.values["DAC.quantizer_dropout"],
            "architecture bscodec trains every band on every example: it takes no dropout",
        )
    else:
        require(
            not run.lambdas.get(sections.SPLIT_MEL_LOSS),
            "lambdas: mel/bands needs architecture bscodec",
        )


def _check_dac_losses(config: Config) -> None:
    mel = config.arguments(MelSpectrogramLoss)
    stft = config.arguments(MultiScaleSTFTLoss)
    scales = len(mel["window_lengths"])
    for key, values, largest in [
        ("MelSpectrogramLoss.window_lengths", mel["window_lengths"], _MAX_WINDOW),
        ("MelSpectrogramLoss.n_mels", mel["n_mels"], _MAX_MELS),
        ("MultiScaleSTFTLoss.window_lengths", stft["window_lengths"], _MAX_WINDOW),
    ]:
        require(
            len(values) <= _MAX_SCALES and max(values, default=0) <= largest,
            f"{key}: give at most {_MAX_SCALES} values, of at most {largest}",
        )
    require(scales and stft["window_lengths"], "a spectral loss has no window_lengths")
    for name in ("n_mels", "mel_fmin", "mel_fmax"):
        # DAC zips these lists, so a short one would silently drop scales. Spare frequency limits
        # are harmless.
        may_be_longer = name != "n_mels"
        require(
            len(mel[name]) == scales or (may_be_longer and len(mel[name]) > scales),
            f"MelSpectrogramLoss.{name} has {len(mel[name])} values for {scales} window_lengths",
        )
    # audiotools makes "average" and "sqrt_hann" itself, and asks SciPy for any other window.
    for window in {mel["window_type"], stft["window_type"]} - {None, "average", "sqrt_hann"}:
        try:
            get_window(window, 16)
        except ValueError:
            raise UserError(f"window_type: unknown window {window!r}") from None
    attribute = config.arguments(L1Loss)["attribute"]
    require(attribute in ("audio_data", "magnitude"), "L1Loss.attribute: audio_data or magnitude")


def _check_names(config: Config) -> None:
    """Check that every part that the config names is registered, and would be used."""
    run = config.run
    registry.ARCHITECTURES.find(run.architecture, "architecture")
    for name in run.targets:
        registry.TARGETS.find(name, "targets")
    for name in run.discriminators:
        registry.DISCRIMINATORS.find(name, "discriminators")
    for name in run.callbacks:
        registry.CALLBACKS.find(name, "callbacks")
    require(
        run.discriminators or not run.is_adversarial,
        "discriminators is empty, but lambdas has adversarial weights",
    )
    require(
        run.is_adversarial or set(run.discriminators) <= {"dac"},
        "discriminators: they need a weight for adv/gen_loss or adv/feat_loss in lambdas",
    )
    for scope in ("train", "val"):
        recipe = config.section(sections.build_transform, scope)
        for name in recipe.preprocess + recipe.augment + recipe.postprocess + recipe.corrupt:
            registry.TRANSFORMS.find(name, "build_transform")


def check_model(config: Config) -> None:
    """Check that the model's sizes agree with each other, and with the run's other keys.

    With `init_from`, call this once the sizes have been read from the weights into `config`.

    Raises:
        UserError: If the sizes do not fit each other, the groups, the initialisation or the
            length of an excerpt.
    """
    model = config.section(sections.DAC)
    _check_architecture(config)
    _check_sizes(config, model)
    _check_groups(config, model)
    if config.run.starts_as_transform:
        _check_initialisation(config, model)
    require(
        not config.run.causal or config.run.architecture == "dac",
        f"causal: the layers of architecture {config.run.architecture} are not known",
    )
    if config.run.inner_only:
        _check_inner_only(config, model)
    _check_excerpts(config, model)


def _check_sizes(config: Config, model: sections.DAC) -> None:
    hop = math.prod(model.encoder_rates)
    require(
        model.encoder_rates and hop == math.prod(model.decoder_rates),
        f"DAC.encoder_rates {model.encoder_rates} and DAC.decoder_rates {model.decoder_rates} "
        "must have the same product",
    )
    require(
        model.decoder_dim >= 2 ** len(model.decoder_rates),
        f"DAC.decoder_dim {model.decoder_dim} is too small to be halved at every stride",
    )
    require(
        model.encoder_dim * 2 ** len(model.encoder_rates) <= _MAX_CHANNELS and hop <= _MAX_WINDOW,
        f"DAC.encoder_rates: their product may be {_MAX_WINDOW} at most, and DAC.encoder_dim, "
        f"doubled for each, {_MAX_CHANNELS}",
    )
    require(
        model.n_codebooks * model.codebook_size * np.max(model.codebook_dim, initial=1)
        <= _MAX_CODEBOOK_VALUES,
        "DAC.n_codebooks x DAC.codebook_size x DAC.codebook_dim may be "
        f"{_MAX_CODEBOOK_VALUES} at most",
    )
    require(
        isinstance(model.codebook_dim, int) or len(model.codebook_dim) == model.n_codebooks,
        f"DAC.codebook_dim: give one value, or one for each of {model.n_codebooks} codebooks",
    )
    require(
        isinstance(model.codebook_dim, int) or config.run.architecture != "bscodec",
        "DAC.codebook_dim: architecture bscodec takes one value",
    )


def _check_groups(config: Config, model: sections.DAC) -> None:
    """Build the groups and the band loss, which check their own arguments."""
    try:
        sizes = group_sizes(model.n_codebooks, **config.arguments(sections.StageGroups))
    except ValueError as cause:
        raise UserError(f"StageGroups.sizes, StageGroups.n_groups: {cause}") from None
    require(
        config.run.band_edges is None or config.run.architecture != "bscodec",
        "band_edges: architecture bscodec has the paper's bands, since its weights record none",
    )
    try:
        groups = StageGroups(sizes, model.sample_rate, edges=config.run.band_edges)
    except ValueError as cause:
        raise UserError(f"band_edges: {cause}") from None
    try:
        HarpLoss(groups, **config.arguments(sections.HarpLoss))
    except ValueError as cause:
        raise UserError(f"HarpLoss: {cause}") from None


def _check_excerpts(config: Config, model: sections.DAC) -> None:
    """Check that an excerpt holds the longest STFT window, and that a batch is not too large."""
    windows = [config.section(sections.HarpLoss).n_fft]
    for loss in (MelSpectrogramLoss, MultiScaleSTFTLoss):
        windows += config.arguments(loss)["window_lengths"]
    if config.run.is_adversarial and "dac" in config.run.discriminators:
        discriminator = config.section(sections.Discriminator)
        _check_discriminator(discriminator)
        windows += discriminator.fft_sizes
    for scope in ("train", "val"):
        duration = config.section(sections.AudioDataset, scope).duration
        require(
            duration * model.sample_rate >= max(windows),
            f"{scope}/AudioDataset.duration {duration} is shorter than the longest STFT window, "
            f"{max(windows)} samples",
        )
        batch = "batch_size" if scope == "train" else "val_batch_size"
        require(
            config.values[batch] * duration * model.sample_rate <= _MAX_BATCH_SAMPLES,
            f"{batch} x {scope}/AudioDataset.duration x DAC.sample_rate may be "
            f"{_MAX_BATCH_SAMPLES} samples at most",
        )


def _check_initialisation(config: Config, model: sections.DAC) -> None:
    """Check that the model's widths and strides allow `init: transform` or `init: filterbank`."""
    run = config.run
    require(
        run.architecture in ("dac", "bscodec"),
        f"init: {run.init} cannot set the layers of architecture {run.architecture}",
    )
    min_encoder_dim, min_decoder_dim = narrowest(model.encoder_rates, model.decoder_rates)
    if run.init == "filterbank":
        require(
            len(model.encoder_rates) > 1 and model.decoder_rates == model.encoder_rates[::-1],
            "init: filterbank needs at least two DAC.encoder_rates, and DAC.decoder_rates that "
            "are the same in reverse",
        )
        # The envelope path needs channels in addition to the subbands. BSCodec has room already,
        # because each of its codecs holds only some of the subbands.
        if run.architecture == "dac":
            min_encoder_dim += 1
    if run.noise_table:
        require(
            run.init == "filterbank" and run.init_clips,
            "noise_table needs init: filterbank, and init_clips",
        )
        require(
            "quantizer" in run.freeze,
            "noise_table: training would wear the table down. Add quantizer to freeze.",
        )
    too_narrow = []
    if model.encoder_dim < min_encoder_dim:
        too_narrow.append(f"DAC.encoder_dim {model.encoder_dim} must be at least {min_encoder_dim}")
    if model.decoder_dim < min_decoder_dim:
        too_narrow.append(f"DAC.decoder_dim {model.decoder_dim} must be at least {min_decoder_dim}")
    require(
        not too_narrow,
        f"init: the model is too narrow for a {run.init} at its strides: {'; '.join(too_narrow)}",
    )


def _check_inner_only(config: Config, model: sections.DAC) -> None:
    run = config.run
    require(
        run.architecture in ("dac", "bscodec"),
        f"inner_only: the layers of architecture {run.architecture} are not known",
    )
    require(
        min(len(model.encoder_rates), len(model.decoder_rates)) > 1,
        "inner_only: a model with a single stride has no outer layers to skip",
    )
    require(
        run.init == "filterbank" or run.init_from,
        "inner_only needs outer layers that are a filterbank. Set init: filterbank, or give "
        "init_from the weights of a run that had both.",
    )


def _check_discriminator(settings: sections.Discriminator) -> None:
    require(
        settings.rates or settings.periods or settings.fft_sizes,
        "Discriminator: rates, periods and fft_sizes are all empty, but lambdas has adversarial "
        "weights",
    )
    for size in settings.fft_sizes:
        require(settings.bands, "Discriminator.bands is empty")
        for band in settings.bands:
            edges = [int(edge * (size // 2 + 1)) for edge in band]
            require(
                len(edges) == 2 and edges[0] < edges[1],
                f"Discriminator.bands: {band} is not a [low, high] that holds a bin of FFT {size}",
            )
