"""Write a codec as a folder that `transformers` loads."""

from pathlib import Path

import dac
from torch import Tensor, nn

from harp_dac.coding.weights import seanets
from harp_dac.coding.weights.dacmodel import CONFIG_FILE, NOTES_KEY, layer_names, with_weight_norm
from harp_dac.coding.weights.files import TENSORS_FILE, write_safetensors
from harp_dac.coding.weights.loading import Weights, mismatch, quantizer_digest
from harp_dac.kernels.stock import weight_of
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import write_json


def write_transformers(weights: Weights, output: Path) -> None:
    """Write a model, its config and its feature extractor to the folder `output`.

    The config also gets the weights' notes, so that the tiers and the tokens' fingerprint survive.

    Raises:
        UserError: if `transformers` is missing, or `DacModel` cannot represent this model.
    """
    transformers = seanets.import_transformers("--transformers")
    if weights.architecture in seanets.CLASSES:
        keys = {"architectures": [seanets.CLASSES[weights.architecture]], "dtype": "float32"}
        write_json(
            output / CONFIG_FILE, weights.kwargs["config"] | keys | {NOTES_KEY: weights.notes}
        )
        write_safetensors(output / TENSORS_FILE, weights.tensors, {})
        rate = weights.kwargs["sample_rate"]
        transformers.EncodecFeatureExtractor(sampling_rate=rate).save_pretrained(output)
        return
    weights.require_dac("beside Mimi and EnCodec, --transformers")
    source = weights.build()
    _check_limits(source, weights.path)
    tensors = _with_default_latent(_without_weight_norm(source), source)
    width = max(source.quantizer.codebook_dim)
    tensors = {name: _widened(name, tensor, width) for name, tensor in tensors.items()}

    # Weight norm cannot be undone to the last bit, so reading this export gives another digest.
    quantizer = {name: x for name, x in tensors.items() if name.startswith("quantizer.")}
    digest = quantizer_digest(with_weight_norm(quantizer))
    notes = weights.notes | {"fingerprints": {digest: weights.fingerprint(source)}}
    config = transformers.DacConfig(
        encoder_hidden_size=source.encoder_dim,
        downsampling_ratios=list(source.encoder_rates),
        decoder_hidden_size=source.decoder_dim,
        n_codebooks=source.n_codebooks,
        codebook_size=source.codebook_size,
        codebook_dim=width,
        sampling_rate=source.sample_rate,
    )
    setattr(config, NOTES_KEY, notes)
    model = transformers.DacModel(config)

    names = layer_names(len(source.encoder_rates), len(source.decoder_rates))
    renamed = {}
    for name, tensor in tensors.items():
        layer, _, field = name.rpartition(".")
        renamed[f"{names.get(layer, layer)}.{field}"] = tensor
    problem = mismatch(model.state_dict(), renamed)
    if problem:
        raise UserError(f"{weights.path} does not fit this version of transformers: {problem}")
    config.architectures = [type(model).__name__]
    config.dtype = model.dtype
    config.save_pretrained(output)
    # `model.save_pretrained` would report a full disk as an error of safetensors' own class.
    write_safetensors(output / TENSORS_FILE, renamed, {})
    features = transformers.DacFeatureExtractor(
        sampling_rate=source.sample_rate, hop_length=int(source.hop_length)
    )
    features.save_pretrained(output)


def _without_weight_norm(model: nn.Module) -> dict[str, Tensor]:
    """Return the state dict with one `weight` in place of each `weight_g` and `weight_v`."""
    tensors = {}
    for name, tensor in model.state_dict().items():
        layer, _, field = name.rpartition(".")
        if field == "weight_v":
            tensors[f"{layer}.weight"] = weight_of(model.get_submodule(layer))
        elif field != "weight_g":
            tensors[name] = tensor
    return tensors


def _with_default_latent(tensors: dict[str, Tensor], model: dac.DAC) -> dict[str, Tensor]:
    """Pad a narrower latent with channels of zeros, since `DacConfig` derives the latent's size."""
    missing = _default_latent_dim(model) - model.latent_dim
    last = f"encoder.block.{len(model.encoder.block) - 1}."
    padded = dict(tensors)
    for name, tensor in tensors.items():
        if name.startswith(last) or ".out_proj." in name:
            padded[name] = nn.functional.pad(tensor, (0, 0) * (tensor.dim() - 1) + (0, missing))
        elif name == "decoder.model.0.weight" or name.endswith(".in_proj.weight"):
            padded[name] = nn.functional.pad(tensor, (0, 0, 0, missing))
    return padded


def _widened(name: str, tensor: Tensor, width: int) -> Tensor:
    """Pad a narrower stage's tensor with dimensions of zeros, since `DacConfig` has one `width`."""
    if ".in_proj." in name:
        return nn.functional.pad(tensor, (0, 0) * (tensor.dim() - 1) + (0, width - len(tensor)))
    if name.endswith((".out_proj.weight", ".codebook.weight")):
        return nn.functional.pad(tensor, (0, 0) * (tensor.dim() - 2) + (0, width - tensor.shape[1]))
    return tensor


def _default_latent_dim(model: dac.DAC) -> int:
    return model.encoder_dim * 2 ** len(model.encoder_rates)


def _check_limits(model: dac.DAC, path: Path) -> None:
    """Raise a `UserError` about `path` if `transformers.DacConfig` cannot describe `model`."""
    mirrored = list(model.encoder_rates)[::-1]
    widest = _default_latent_dim(model)
    size = model.codebook_size
    limits = {
        "decoder_rates must mirror encoder_rates": list(model.decoder_rates) == mirrored,
        f"latent_dim must be at most the default, {widest}": model.latent_dim <= widest,
        f"codebook_size must be a power of 2, and it is {size}": size.bit_count() == 1,
    }
    for limit, holds in limits.items():
        if not holds:
            raise UserError(f"{path}: for transformers, {limit}")
