"""Time our coding beside the stock model, `transformers` and ONNX Runtime.

All run in one process, on the same random weights and the same clip.
"""

import importlib.util
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import dac
import numpy as np
import torch
from numpy.typing import NDArray

from harp_dac.coding.codec import CHUNK_SECONDS, ModelCodec
from harp_dac.coding.streaming import StreamingDecoder
from harp_dac.coding.tokenizer import Tokenizer
from harp_dac.coding.weights.huggingface import write_transformers
from harp_dac.coding.weights.loading import read_weights
from harp_dac.coding.weights.onnx import DECODER_FILE, ENCODER_FILE, write_onnx
from harp_dac.coding.weights.seanets import CLASSES
from harp_dac.init.causal import make_causal
from harp_dac.kernels.precision import full_precision
from harp_dac.method.groups import StageGroups
from harp_dac.support.errors import UserError
from harp_dac.tools.benchmark.arms import WIDTHS

PUSHED_FRAMES = 16
_NARROW_WIDTHS = {"paper": 512, "small": 64}
_WARM_UP_FRAMES = 20
_WARM_UPS = 2  # TorchScript optimises stock's Snake on its second call

_Given = TypeVar("_Given")
Timings = dict[str, dict[str, float]]


class _Arm(NamedTuple):
    """One implementation under test, such as ONNX Runtime, as functions that encode and decode."""

    encode: Callable[[NDArray], NDArray]  # from [1, samples] to [1, codebooks, frames]
    decode: Callable[[NDArray], NDArray]  # and back


def compare_inference(size: str, device: str, seconds: float, rounds: int) -> Timings:
    """Time several implementations of DAC on a clip of noise, and compare their outputs.

    They are the stock model, `Tokenizer` on the whole clip and streaming, and, where they are
    installed, `transformers` and (on a CPU) ONNX Runtime. Each runs `rounds` times on a clip that
    is `seconds` long. The model's `size` is `paper` or `small`.

    Returns:
        For each implementation: the fastest round's `encode_seconds` and `decode_seconds`, and
        their speed-ups over the stock model. `equal_codes` is the share of its codes that equal the
        stock model's, and `agreement_db` is the SNR of its decode against the stock model's.
        `tokenizer` also has the figures of a narrow decoder, as it is and made causal.
    """
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "weights.pth")
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            dac.DAC(**WIDTHS[size]).save(path, package=False)
        model = dac.DAC.load(path).to(device).eval()
        codec = Tokenizer(path, device)
        arms = {"model": _stock_arm(model), "tokenizer": _whole_arm(codec)}
        arms["streaming"] = _streaming_arm(codec, PUSHED_FRAMES)
        if _is_installed("transformers", "transformers"):
            arms["transformers"] = _transformers_arm(path, device)
        if device == "cpu" and _is_installed("onnxruntime", "onnx"):
            arms["onnxruntime"] = _onnx_arm(path)

        audio = _noise(codec.groups, seconds)
        frames = audio.shape[1] // codec.groups.hop_length
        with torch.inference_mode(), full_precision(torch.device(device)):
            results = _measure(arms, audio, codec.groups.hop_length, rounds)
            results["tokenizer"]["latent_agreement_db"] = _latent_agreement(model, codec, audio)
        stock_seconds = results["model"]["decode_seconds"]
        results["tokenizer"] |= _time_narrow_decoders(size, device, frames, rounds, stock_seconds)
    return results


def compare_library(source: str, device: str, seconds: float, rounds: int) -> Timings:
    """Do as `compare_inference` for the Mimi or EnCodec at `source`, against `transformers`.

    `streaming` pushes one frame at a time, and also has its `real_time_share`.
    """
    codec = Tokenizer(source, device)
    if type(codec.codec.model).__name__ not in CLASSES.values():
        raise UserError(
            f"--weights {source}: give a Mimi or an EnCodec. A DAC is timed without it."
        )
    arms = {"model": _library_arm(codec), "tokenizer": _whole_arm(codec)}
    arms["streaming"] = _streaming_arm(codec, 1)
    audio = _noise(codec.groups, seconds)
    with torch.inference_mode(), full_precision(torch.device(device)):
        results = _measure(arms, audio, codec.groups.hop_length, rounds)
    both = results["streaming"]["encode_seconds"] + results["streaming"]["decode_seconds"]
    results["streaming"]["real_time_share"] = both * codec.groups.sample_rate / audio.shape[1]
    return results


def summary(results: Timings) -> list[str]:
    """Return lines to print: a table of `compare_inference`'s results, and sentences about them."""
    lines = [f"{'':13}{'encode':>18}{'decode':>18}  equal codes  agreement"]
    for name, own in results.items():
        times = (
            f"{own[f'{action}_seconds']:8.2f} s {own[f'{action}_speed_ratio']:6.2f}x"
            for action in _Arm._fields
        )
        checks = f"{own['equal_codes']:13.2%}{own['agreement_db']:8.0f} dB"
        lines.append(f"{name:13}{''.join(times)}{checks if name != 'model' else ''}")

    ours = results["tokenizer"]
    for name in ("model", "transformers", "onnxruntime"):
        if name in results:
            encode, decode = (
                results[name][f"{action}_seconds"] / ours[f"{action}_seconds"]
                for action in _Arm._fields
            )
            lines.append(
                f"Against {name}, Tokenizer encodes {encode:.2f} and decodes {decode:.2f} times "
                "as fast."
            )
    lines.append(f"Measured on {ours['threads']:.0f} thread(s).")
    if live := results["streaming"].get("real_time_share"):
        return [*lines, f"Streaming both ways, frame by frame, takes {live:.0%} of real time."]
    share = 1 / results["streaming"]["decode_speed_ratio"]
    return [
        *lines,
        f"Its encoder's latents agree with the model's to {ours['latent_agreement_db']:.0f} dB.",
        f"Streaming in pushes of {PUSHED_FRAMES} frames takes {share:.2f} times the time of the "
        "model's decode of the whole.",
        *(
            f"A {kind} decoder of width {ours['narrow_width']:.0f} decodes "
            f"{ours[f'{kind}_speed_ratio']:.1f} times as fast as model. It holds back "
            f"{1000 * ours[f'{kind}_lookahead_seconds']:.1f} ms, and a push of one frame takes "
            f"{1000 * ours[f'{kind}_push_seconds']:.1f} ms."
            for kind in ("narrow", "causal")
        ),
    ]


def _noise(groups: StageGroups, seconds: float) -> NDArray:
    length = max(1, round(seconds * groups.frame_rate)) * groups.hop_length
    return np.random.default_rng(0).normal(0, 0.1, (1, length)).astype(np.float32)


def _measure(arms: dict[str, _Arm], audio: NDArray, hop: int, rounds: int) -> Timings:
    for arm in arms.values():
        for _ in range(_WARM_UPS):
            arm.decode(arm.encode(audio[:, : _WARM_UP_FRAMES * hop]))

    times: dict[tuple[str, str], float] = {}
    outputs: dict[tuple[str, str], NDArray] = {}
    for index in range(rounds):
        # Rounds alternate their order. The stock model runs first of all, because every
        # implementation decodes its codes.
        for name in reversed(arms) if index % 2 else arms:
            for action, call in arms[name]._asdict().items():
                given = audio if action == "encode" else outputs["model", "encode"]
                started = time.perf_counter()
                outputs[name, action] = call(given)
                elapsed = time.perf_counter() - started
                times[name, action] = min(elapsed, times.get((name, action), elapsed))

    results: Timings = {}
    for name in arms:
        own: dict[str, float] = {"threads": torch.get_num_threads()}
        results[name] = own
        for action in _Arm._fields:
            own[f"{action}_seconds"] = times[name, action]
            own[f"{action}_speed_ratio"] = times["model", action] / times[name, action]
        own["equal_codes"] = float((outputs[name, "encode"] == outputs["model", "encode"]).mean())
        own["agreement_db"] = _agreement(outputs[name, "decode"], outputs["model", "decode"])
    return results


def _time_narrow_decoders(
    size: str, device: str, frames: int, rounds: int, stock_seconds: float
) -> dict[str, float]:
    """Time a narrow decoder and its causal form: on a whole clip, and a frame at a time."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = dac.DAC(**WIDTHS[size] | {"decoder_dim": _NARROW_WIDTHS[size]})
    codes = np.random.default_rng(0).integers(model.codebook_size, size=(model.n_codebooks, frames))
    results: dict[str, float] = {"narrow_width": model.decoder_dim}
    for kind in ("narrow", "causal"):
        if kind == "causal":
            make_causal(model.decoder)
        codec = ModelCodec(model, StageGroups.for_model(model), torch.device(device))
        stream = StreamingDecoder(codec, None, CHUNK_SECONDS)
        codec.decode([codes[:, :_WARM_UP_FRAMES]])
        stream.push(codes[:, :_WARM_UP_FRAMES])
        whole = min(_seconds(codec.decode, [codes]) for _ in range(rounds))
        pushes = [_seconds(stream.push, frame[:, None]) for frame in codes.T]
        results[f"{kind}_speed_ratio"] = stock_seconds / whole
        results[f"{kind}_lookahead_seconds"] = stream.lookahead / model.sample_rate
        results[f"{kind}_push_seconds"] = float(np.median(pushes))
    return results


def _seconds(call: Callable[[_Given], object], given: _Given) -> float:
    started = time.perf_counter()
    call(given)
    return time.perf_counter() - started


def _agreement(found: NDArray, expected: NDArray) -> float:
    """Return the SNR in dB of `found`, taking its difference from `expected` as the noise."""
    with np.errstate(divide="ignore"):
        return float(20 * np.log10(np.linalg.norm(expected) / np.linalg.norm(found - expected)))


def _latent_agreement(model: dac.DAC, codec: Tokenizer, audio: NDArray) -> float:
    theirs = model.encoder(torch.from_numpy(audio).to(model.device)[None]).cpu().numpy()
    return _agreement(np.asarray(codec.latents(audio, keep_level=True)), theirs)


def _is_installed(module: str, extra: str) -> bool:
    is_there = importlib.util.find_spec(module) is not None
    if not is_there:
        print(f"note: {module} is left out. It needs pip install '.[{extra}]'.", file=sys.stderr)
    return is_there


def _stock_arm(model: dac.DAC) -> _Arm:
    def encode(audio: NDArray) -> NDArray:
        return model.encode(torch.from_numpy(audio)[None].to(model.device))[1].cpu().numpy()

    def decode(codes: NDArray) -> NDArray:
        latents = model.quantizer.from_codes(torch.from_numpy(codes).to(model.device))[0]
        return model.decode(latents)[0].cpu().numpy()

    return _Arm(encode, decode)


def _library_arm(codec: Tokenizer) -> _Arm:
    model: Any = codec.codec.model
    bandwidths = getattr(model.config, "target_bandwidths", None)  # Only EnCodec has them.

    def encode(audio: NDArray) -> NDArray:
        samples = codec.codec.to_tensor(audio)[None]
        if bandwidths:
            return model.encode(samples, bandwidth=bandwidths[-1]).audio_codes[0].cpu().numpy()
        return model.encode(samples).audio_codes.cpu().numpy()

    def decode(codes: NDArray) -> NDArray:
        own = codec.codec.to_tensor(codes)
        decoded = model.decode(own[None], [None]) if bandwidths else model.decode(own)
        return decoded.audio_values[0].cpu().numpy()

    return _Arm(encode, decode)


def _whole_arm(codec: Tokenizer) -> _Arm:
    return _Arm(lambda audio: codec.encode(audio, keep_level=True).codes, codec.decode)


def _streaming_arm(codec: Tokenizer, frames: int) -> _Arm:
    def pieces(signal: NDArray, length: int) -> list[NDArray]:
        return np.split(signal, range(length, signal.shape[-1], length), -1)

    def encode(audio: NDArray) -> NDArray:
        stream = codec.streaming_encoder()
        pushes = pieces(audio, frames * codec.groups.hop_length)
        return np.concatenate([*map(stream.push, pushes), stream.finish()], -1)

    def decode(codes: NDArray) -> NDArray:
        stream = codec.streaming_decoder()
        pushes = pieces(codes, frames)
        return np.concatenate([*map(stream.push, pushes), stream.finish()], -1)

    return _Arm(encode, decode)


def _transformers_arm(path: Path, device: str) -> _Arm:
    import transformers

    write_transformers(read_weights(path), path.parent / "transformers")
    model = transformers.AutoModel.from_pretrained(path.parent / "transformers").to(device).eval()

    def encode(audio: NDArray) -> NDArray:
        return model.encode(torch.from_numpy(audio)[None].to(device)).audio_codes.cpu().numpy()

    def decode(codes: NDArray) -> NDArray:
        decoded = model.decode(audio_codes=torch.from_numpy(codes).to(device))
        return decoded.audio_values.cpu().numpy()

    return _Arm(encode, decode)


def _onnx_arm(path: Path) -> _Arm:
    import onnxruntime

    write_onnx(read_weights(path), path.parent)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    encoder, decoder = (
        onnxruntime.InferenceSession(path.parent / name, options, ["CPUExecutionProvider"])
        for name in (ENCODER_FILE, DECODER_FILE)
    )
    return _Arm(
        lambda audio: encoder.run(None, {"audio": audio[None]})[0],
        lambda codes: decoder.run(None, {"codes": codes})[0][0],
    )
