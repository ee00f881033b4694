"""A model card says what an exported model is, how it was trained, and how it scored."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import PurePath

import yaml

from harp_dac.coding.weights import hub
from harp_dac.coding.weights.loading import RELEASED, Weights, read_tensors
from harp_dac.coding.weights.seanets import CLASSES
from harp_dac.config.records import Change, RunRecord
from harp_dac.config.schema import may_be_a_path
from harp_dac.config.sections import EXECUTION_KEYS, PLACE_KEYS
from harp_dac.families.detection import codec_of
from harp_dac.method.groups import StageGroups
from harp_dac.report.formats import Cell, Table, as_markdown
from harp_dac.training.step.state import AVERAGE_FILE, STATE_FILE

_HIDDEN = "(a local path)"
_AVERAGE_FOLDER = PurePath(AVERAGE_FILE).parent.name
_TITLES = {
    "dac": "Descript Audio Codec",
    "bscodec": "Band-split codec",
    "mimi": "Mimi",
    "encodec": "EnCodec",
}
_ONNX_USAGE = """\
encoder = onnxruntime.InferenceSession("encoder.onnx")
decoder = onnxruntime.InferenceSession("decoder.onnx")
(codes,) = encoder.run(None, {"audio": audio})  # float32 [batch, 1, samples]
(audio,) = decoder.run(None, {"codes": codes[:, :n_quantizers]})"""
_TRANSFORMERS_USAGE = """\
import audiotools, soundfile, soxr, transformers

model = transformers.DacModel.from_pretrained("this/folder")
rate = model.config.sampling_rate
samples, own_rate = soundfile.read("in.wav", dtype="float32", always_2d=True)
signal = audiotools.AudioSignal(soxr.resample(samples, own_rate, rate).T, rate)
signal.normalize(-16).ensure_max_of_audio()  # At another level, the codes are others.
signal.zero_pad(0, -signal.length % model.config.hop_length)
codes = model.encode(signal.audio_data.transpose(0, 1)).audio_codes"""
_SEANET_USAGE = """\
import soundfile, soxr, torch, transformers

model = transformers.{}.from_pretrained("this/folder")
samples, own_rate = soundfile.read("in.wav", dtype="float32", always_2d=True)
audio = torch.tensor(soxr.resample(samples, own_rate, model.config.sampling_rate)).T[:, None]
codes = model.encode(audio).audio_codes"""
_USAGES = {
    "safetensors": ("safetensors", 'codec = harp_dac.Tokenizer("model.safetensors")'),
    "transformers_js": (
        "transformers.js",
        'const model = await DacModel.from_pretrained("this/folder", { dtype: "fp32" });',
    ),
}


def model_card(
    weights: Weights, is_transformers: bool, is_onnx: bool = False, form: str = ""
) -> str:
    """Compose the README.md of an export, with the Hugging Face Hub's front matter.

    If the file of `weights` lies in a checkpoint, the card also gets the run's config, and the
    validation scores if they are of the same step. `is_transformers` says that the export is a
    `transformers.DacModel` folder, and `is_onnx` that it is a pair of ONNX files. `form` is
    "safetensors" or "transformers_js" for those exports.
    """
    model = weights.build()
    groups = weights.groups(model)
    folder = weights.path.absolute().parent
    is_average = folder.name == _AVERAGE_FOLDER
    is_in_a_checkpoint = "step" in weights.notes and (folder.parent / STATE_FILE).is_file()

    settings = {f"DAC.{name}": value for name, value in weights.kwargs.items() if name != "config"}
    history = {}
    changes = []
    if is_in_a_checkpoint and (is_average or folder.name == weights.architecture):
        state = read_tensors(folder.parent / STATE_FILE)
        keys = state["config"].items()
        unused = {n for n, _ in keys if n.startswith("DAC.")} - {*settings, "DAC.quantizer_dropout"}
        settings = {n: v for n, v in keys if n not in PLACE_KEYS and n not in unused}
        changes = RunRecord.load(folder.parent).changes
        if state["progress"]["validated_step"] == weights.notes["step"]:
            history = state["progress"]["history"]

    library, usage = _USAGES.get(form) or _usage(weights.architecture, is_transformers, is_onnx)
    title = _TITLES.get(weights.architecture, f"Codec of the architecture `{weights.architecture}`")
    size = sum(parameter.numel() for parameter in model.parameters()) / 1e6
    loudness = codec_of(model).loudness
    level = "at its own level" if loudness is None else f"at about {loudness:g} LUFS"
    summary = (
        f"A mono codec of {size:.2f}M parameters at {groups.frame_rate:.1f} frames a second. "
        f"Give it audio {level}. A tier is the first so many codebooks."
    )
    if is_average:
        summary += " These weights are a moving average over the steps of training."
    settings = {name: _without_paths(name, value) for name, value in settings.items()}
    origin = weights.notes.get("origin") or {}
    front = {"library_name": library, "tags": ["audio", "codec", weights.architecture]}
    front |= {key: value for key, value in origin.items() if key.startswith("license")}
    front |= {"base_model": origin["name"]} if "name" in origin else {}
    parts = [
        f"---\n{yaml.safe_dump(front, default_flow_style=None, sort_keys=False)}---",
        f"# {title}, {groups.sample_rate / 1000:g} kHz",
        summary,
        textwrap.indent(usage, "    "),
        "## Tiers",
        as_markdown(_tiers(groups, history, "average/" if is_average else "")),
        "## Config",
        textwrap.indent(yaml.safe_dump(settings, default_flow_style=None), "    "),
    ]
    if changes := [change for change in changes if change["key"] not in EXECUTION_KEYS]:
        parts += ["## Changes during training", as_markdown(_changes(changes))]
    if origin:
        parts += ["## The original model", *_credit(origin, "step" in weights.notes)]
    return "\n\n".join(parts)


def _credit(origin: Mapping[str, str], is_trained: bool) -> list[str]:
    """Return the paragraphs that name the model that the weights came from, and its licence."""
    name = origin.get("name")
    source = f"[{name}](https://huggingface.co/{name})" if name else "another model"
    text = f"These weights were {'fine-tuned' if is_trained else 'copied'} from {source}."
    if "license" in origin:
        text += f" Its licence, {origin['license']}, applies to them."
    if "card" not in origin:
        return [text]
    return [f"{text} This is its card:", textwrap.indent(origin["card"], "> ", lambda _: True)]


def _without_paths(name: str, value: object) -> object:
    """Return the value of the key `name` without the paths that it holds on the trainer's machine.

    The code that defines a key may be absent, so any text that could be a path counts as one.
    """
    if isinstance(value, dict):
        own = name in ("lambdas", "lr_factors")
        return {
            k if own else _without_paths("", k): _without_paths(name, v) for k, v in value.items()
        }
    if isinstance(value, list):
        return [_without_paths(name, item) for item in value]
    if not isinstance(value, str) or not may_be_a_path(name, value) or value in RELEASED:
        return value
    return value if hub.is_known(value) else _HIDDEN


def _changes(changes: Sequence[Change]) -> Table:
    rows = [
        [change["step"], change["key"]]
        + [_without_paths(change["key"], value) for value in (change["before"], change["after"])]
        for change in changes
    ]
    cells = [[Cell(str(value)) for value in row] for row in rows]
    note = "The config above holds the last values."
    return Table("Changes", ["After step", "Key", "Was", "Became"], cells, note=note)


def _tiers(groups: StageGroups, history: Mapping[str, Sequence[float]], prefix: str) -> Table:
    """Tabulate each tier's bitrate, and its last validation scores if there are any.

    `history` holds each validation metric's values over the run, and may be empty. `prefix` is
    "average/" to take the scores of the averaged weights, and otherwise "".
    """
    columns = ["Tier", "Codebooks", "kbps"]
    rows = [
        [str(tier + 1), str(n_quantizers), f"{groups.bitrates[tier] / 1000:.2f}"]
        for tier, n_quantizers in enumerate(groups.tiers)
    ]
    note = "No validation of these very weights was recorded."
    if f"{prefix}mel/tier_1" in history:
        last = {name: values[-1] for name, values in history.items()}
        columns += ["SI-SDR (dB)", "Mel distance", "Centroid added"]
        for tier, row in enumerate(rows):
            names = f"si_sdr/tier_{tier + 1}", f"mel/tier_{tier + 1}", f"centroid/group_{tier}"
            row += [f"{last[prefix + name]:.2f}" for name in names]
        note = f"At step {last['step']}, on {last['other/items']} validation excerpts."
    return Table("Tiers", columns, [[Cell(text) for text in row] for row in rows], note=note)


def _usage(architecture: str, is_transformers: bool, is_onnx: bool) -> tuple[str, str]:
    """Return the name of the library that loads the export, and the code that does so."""
    if is_onnx:
        return "onnx", _ONNX_USAGE
    if is_transformers and architecture in CLASSES:
        return "transformers", _SEANET_USAGE.format(CLASSES[architecture])
    if is_transformers:
        return "transformers", _TRANSFORMERS_USAGE
    if architecture == "dac":
        return "descript-audio-codec", 'model = dac.DAC.load("weights.pth")'
    usage = 'codec = harp_dac.Tokenizer("weights.pth")'
    if architecture not in _TITLES:
        usage = f"# First import the code that registers {architecture}.\n{usage}"
    return "harp-dac", usage
