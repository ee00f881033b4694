"""Write a DAC as two ONNX files, an encoder and a decoder, for any batch size and length."""

import json
from pathlib import Path
from typing import NamedTuple

import dac
import numpy as np
import torch
from dac.model.dac import ResidualUnit
from dac.nn.layers import Snake1d
from dac.nn.quantize import VectorQuantize
from torch import Tensor, nn

from harp_dac.coding.weights.dacmodel import CONFIG_FILE, config_of
from harp_dac.coding.weights.loading import Weights
from harp_dac.coding.weights.onnx_graph import LARGEST_FILE, Graph
from harp_dac.kernels.inference.prepare import UnknownLayer, stock_layers
from harp_dac.kernels.stock import AnyConv1d, geometry_of, weight_of
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import replacing, write_json

ENCODER_FILE = "encoder.onnx"
DECODER_FILE = "decoder.onnx"
_CHECKED_FRAMES = 24  # The files are compared with the model on this many frames of noise.


class Names(NamedTuple):
    """What the two files are called, and the tensors that go in and out of them."""

    encoder: str
    decoder: str
    audio: str
    codes: str
    decoded: str


PLAIN_NAMES = Names(ENCODER_FILE, DECODER_FILE, "audio", "codes", "audio")
JS_NAMES = Names(
    "onnx/encoder_model.onnx",
    "onnx/decoder_model.onnx",
    "input_values",
    "audio_codes",
    "audio_values",
)


def write_for_transformers_js(weights: Weights, output: Path) -> None:
    """Write the ONNX files and the two configs that transformers.js loads as a `DacModel`."""
    write_onnx(weights, output, JS_NAMES)
    model = weights.build()
    shared = {"sampling_rate": model.sample_rate, "hop_length": int(model.hop_length)}
    config = {"model_type": "dac", "architectures": ["DacModel"], **config_of(model), **shared}
    write_json(output / CONFIG_FILE, config)
    features = {"feature_extractor_type": "DacFeatureExtractor", "feature_size": 1}
    write_json(output / "preprocessor_config.json", features | shared)


def write_onnx(weights: Weights, output: Path, names: Names = PLAIN_NAMES) -> None:
    """Write a model as two ONNX files in the folder `output`.

    ONNX Runtime must first reproduce the model's results with them.

    Raises:
        UserError: if ONNX Runtime is missing, the model has a layer that DAC lacks or is too
            large, or the files' results differ from the model's. Nothing is then written.
    """
    try:
        import onnxruntime  # noqa: F401
    except ImportError:
        raise UserError("--onnx needs an extra: in the checkout, pip install '.[onnx]'") from None
    model = weights.build()
    if not isinstance(model, dac.DAC):  # A registered architecture may be one.
        weights.require_dac("--onnx")
    groups = weights.groups(model)
    metadata = {
        "sample_rate": str(groups.sample_rate),
        "hop_length": str(groups.hop_length),
        "codebook_size": str(groups.codebook_size),
        "tiers": json.dumps(groups.tiers),
        "fingerprint": weights.fingerprint(model),
    }
    try:
        files = {
            names.encoder: encoder_graph(model, names).model(metadata),
            names.decoder: decoder_graph(model, names).model(metadata),
        }
    except UnknownLayer as layer:
        raise UserError(f"{weights.path}: --onnx cannot write it, since it has {layer}") from None
    if max(map(len, files.values())) > LARGEST_FILE:
        raise UserError(f"{weights.path}: it is too large for an ONNX file, which holds 2 GB")
    problem = _disagreement(model, files, names)
    if problem:
        raise UserError(f"{weights.path}: nothing was written, since in ONNX Runtime {problem}")
    for name, content in files.items():
        with replacing(output / name) as file:
            file.write(content)


def encoder_graph(model: dac.DAC, names: Names = PLAIN_NAMES) -> Graph:
    """Return the graph from `audio` [batch, 1, samples] to `codes` [batch, codebooks, frames]."""
    graph = Graph("encoder")
    audio = graph.input(names.audio, "float32", ["batch", 1, "samples"])
    # As `DAC.preprocess` does, pad the last frame with silence.
    minus_length = graph.node("Neg", graph.node("Shape", audio, start=2))
    missing = graph.node("Mod", minus_length, graph.constant([model.hop_length]))
    padding = graph.node("Concat", graph.constant([0, 0, 0, 0, 0]), missing, axis=0)
    residual = _network(graph, model.encoder, graph.node("Pad", audio, padding))

    codes = []
    stages = _stages(model)
    for stage in stages:
        # DAC takes the entry of the highest cosine, which the projection's length cannot change.
        directions = _constant(graph, nn.functional.normalize(stage.codebook.weight).T)
        projected = graph.node("Transpose", _layer(graph, stage.in_proj, residual), perm=[0, 2, 1])
        code = graph.node("ArgMax", graph.node("MatMul", projected, directions), axis=2, keepdims=0)
        codes.append(graph.node("Unsqueeze", code, graph.constant([1])))
        if stage is not stages[-1]:
            entries = graph.node("Gather", _constant(graph, stage.codebook.weight), code)
            entries = graph.node("Transpose", entries, perm=[0, 2, 1])
            residual = graph.node("Sub", residual, _layer(graph, stage.out_proj, entries))
    joined = graph.node("Concat", *codes, axis=1)
    graph.output(joined, names.codes, "int64", ["batch", len(stages), "frames"])
    return graph


def decoder_graph(model: dac.DAC, names: Names = PLAIN_NAMES) -> Graph:
    """Return the graph from `codes` [batch, codebooks, frames] to `audio` [batch, 1, samples].

    It takes any number of the first codebooks. Their entries are joined into one vector a frame,
    so that one matrix product applies all the stages' output projections and sums them.
    """
    stages = _stages(model)
    # Every entry is padded to one width, and ends in a 1 that multiplies its projection's bias.
    width = max(stage.codebook_dim for stage in stages) + 1
    entries = np.zeros((model.codebook_size, len(stages), width), np.float32)
    entries[..., -1] = 1
    projection = np.zeros((model.latent_dim, len(stages), width), np.float32)
    for index, stage in enumerate(stages):
        entries[:, index, : stage.codebook_dim] = stage.codebook.weight.detach().numpy()
        projection[:, index, : stage.codebook_dim] = weight_of(stage.out_proj)[..., 0].numpy()
        projection[:, index, -1] = stage.out_proj.bias.detach().numpy()

    graph = Graph("decoder")
    codes = graph.input(names.codes, "int64", ["batch", "codebooks", "frames"])
    count = graph.node("Shape", codes, start=1, end=2)

    def of_given_stages(values: np.ndarray) -> str:
        """Cut axis 1 of a constant to the number of codebooks in `codes`."""
        start = graph.constant([0])
        axis = graph.constant([1])
        return graph.node("Slice", graph.constant(values), start, count, axis)

    # The table runs by code and then by stage, so that too large a code is an error, and is not
    # taken for an entry of the next codebook.
    # ONNX counts a negative index from the end, so a padding token is made too large instead.
    size = graph.constant(model.codebook_size)
    is_negative = graph.node("Less", codes, graph.constant(0))
    is_wrong = graph.node("Or", is_negative, graph.node("Greater", codes, size))
    rows = graph.node("Where", is_wrong, size, codes)
    rows = graph.node("Mul", rows, graph.constant(len(stages)))
    rows = graph.node("Add", rows, of_given_stages(np.arange(len(stages))[None, :, None]))
    found = graph.node("Gather", graph.constant(entries.reshape(-1, width)), rows)
    found = graph.node("Transpose", found, perm=[0, 2, 1, 3])
    found = graph.node("Reshape", found, graph.constant([0, 0, -1]))
    matrix = graph.node("Flatten", of_given_stages(projection), axis=1)
    latents = graph.node("MatMul", matrix, graph.node("Transpose", found, perm=[0, 2, 1]))
    audio = _network(graph, model.decoder, latents)
    graph.output(audio, names.decoded, "float32", ["batch", 1, "samples"])
    return graph


def _stages(model: dac.DAC) -> list[VectorQuantize]:
    """Return the RVQ stages. Raise `UnknownLayer` if one is not of DAC's own class."""
    stages = list(model.quantizer.quantizers)
    for stage in stages:
        if type(stage) is not VectorQuantize:
            raise UnknownLayer(f"a {type(stage).__name__} unlike DAC's quantizers")
    return stages


def _network(graph: Graph, network: nn.Module, x: str) -> str:
    for layer in stock_layers(network):
        x = _layer(graph, layer, x)
    return x


def _layer(graph: Graph, layer: nn.Module, x: str) -> str:
    """Add the nodes that apply the DAC `layer` to the value named `x`. Return the result's name."""
    if isinstance(layer, ResidualUnit):
        return graph.node("Add", x, _network(graph, layer.block, x))
    if isinstance(layer, Snake1d):
        sine = graph.node("Sin", graph.node("Mul", x, _constant(graph, layer.alpha)))
        inverse = _constant(graph, (layer.alpha + 1e-9).reciprocal())
        return graph.node("Add", x, graph.node("Mul", graph.node("Mul", sine, sine), inverse))
    if isinstance(layer, AnyConv1d):
        geometry = geometry_of(layer)
        return graph.node(
            "ConvTranspose" if geometry.transposed else "Conv",
            x,
            _constant(graph, weight_of(layer)),
            _constant(graph, layer.get_parameter("bias")),
            kernel_shape=layer.kernel_size,
            strides=[geometry.stride],
            dilations=[geometry.dilation],
            pads=[geometry.padding] * 2,
        )
    if isinstance(layer, nn.Hardtanh):
        limits = [graph.constant(float(limit)) for limit in (layer.min_val, layer.max_val)]
        return graph.node("Clip", x, *limits)
    return graph.node(type(layer).__name__, x)  # Tanh and Identity have the same names in ONNX.


def _constant(graph: Graph, tensor: Tensor) -> str:
    return graph.constant(tensor.detach().numpy())


@torch.no_grad()
def _disagreement(model: dac.DAC, files: dict[str, bytes], names: Names) -> str | None:
    """Run the ONNX `files` and the model on noise, and say which file differs beyond rounding.

    Returns:
        A phrase for an error message, or None if both agree with the model.
    """
    import onnxruntime

    def run(name: str, key: str, value: Tensor) -> Tensor:
        session = onnxruntime.InferenceSession(files[name], providers=["CPUExecutionProvider"])
        (result,) = session.run(None, {key: value.numpy()})
        return torch.from_numpy(result)

    shape = (1, 1, _CHECKED_FRAMES * int(model.hop_length) - 1)
    audio = torch.from_numpy(np.random.default_rng(0).normal(0, 0.1, shape).astype(np.float32))
    codes = run(names.encoder, names.audio, audio)
    residual = model.encoder(model.preprocess(audio, None))
    expected_codes = []
    latents = torch.zeros_like(residual)
    for stage in _stages(model):
        output, _, _, code, _ = stage(residual)
        residual = residual - output
        latents += output
        expected_codes.append(code)
    wanted = torch.stack(expected_codes, 1)
    # Rounding can decide between two entries, and that changes the frame's later codes too.
    # So a quarter of the frames may differ.
    if codes.shape != wanted.shape or (codes != wanted).any(1).sum() > _CHECKED_FRAMES // 4:
        return "its encoder gives other codes"
    decoded = run(names.decoder, names.codes, wanted)
    expected = model.decoder(latents)
    if decoded.shape != expected.shape or (decoded - expected).norm() > 1e-3 * expected.norm():
        return "its decoder gives other audio"
    return None
