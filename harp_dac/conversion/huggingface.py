"""A DAC as a `transformers.DacModel` folder."""

from pathlib import Path
from typing import Any

import torch

from harp_dac.coding.weights import Weights, mismatch
from harp_dac.kernels.fastpath import weights_computed_once
from harp_dac.support.errors import UserError


def write_transformers(weights: Weights, output: Path) -> None:
    try:
        import transformers
    except ImportError:
        raise UserError(
            "--transformers needs an extra: in the checkout, pip install '.[transformers]'"
        ) from None
    transformers.logging.disable_progress_bar()
    if weights.architecture != "dac":
        raise UserError(f"{weights.path}: transformers has no band-split codec")
    source = weights.build()
    config = transformers.DacConfig(**_settings(source, weights.path))
    model = transformers.DacModel(config)

    # Both define the same layers in the same order, under other names.
    tensors = {}
    with torch.no_grad(), weights_computed_once(source):
        for part in ("encoder", "quantizer", "decoder"):
            ours, theirs = _layers(getattr(source, part)), _layers(getattr(model, part))
            for layer, (name, twin) in zip(ours.values(), theirs.items(), strict=True):
                for field, _ in twin.named_parameters():
                    tensors[f"{part}.{name}.{field}"] = getattr(layer, field).contiguous()
    if problem := mismatch(model.state_dict(), tensors):
        raise UserError(f"{weights.path} does not fit this version of transformers: {problem}")
    model.load_state_dict(tensors)
    model.save_pretrained(output)
    features = transformers.DacFeatureExtractor(
        sampling_rate=source.sample_rate, hop_length=int(source.hop_length)
    )
    features.save_pretrained(output)


def _layers(module: torch.nn.Module) -> dict[str, torch.nn.Module]:
    return {
        name: layer
        for name, layer in module.named_modules()
        if list(layer.parameters(recurse=False))
    }


def _settings(model: Any, path: Path) -> dict[str, Any]:
    limits = {
        "decoder_rates must mirror encoder_rates": list(model.decoder_rates)
        == list(model.encoder_rates)[::-1],
        "latent_dim must be the default": model.latent_dim
        == model.encoder_dim * 2 ** len(model.encoder_rates),
        "all codebooks must have one dimension": len(set(model.quantizer.codebook_dim)) == 1,
    }
    for limit, holds in limits.items():
        if not holds:
            raise UserError(f"{path}: for transformers, {limit}")
    return {
        "encoder_hidden_size": model.encoder_dim,
        "downsampling_ratios": list(model.encoder_rates),
        "decoder_hidden_size": model.decoder_dim,
        "n_codebooks": model.n_codebooks,
        "codebook_size": model.codebook_size,
        "codebook_dim": model.quantizer.codebook_dim[0],
        "sampling_rate": model.sample_rate,
    }
