"""A model card: what an exported model is, how it was trained, and how it scored."""

import textwrap
from typing import Any

import yaml

from harp_dac.coding.weights import Weights, read_tensors
from harp_dac.config.resolve import Config
from harp_dac.report.tables import Cell, Table, as_markdown
from harp_dac.training.state import STATE_FILE

# Paths on the trainer's machine, which a published card should not give away.
_PRIVATE = ("imports", "data", "save_path", "init_from", "folders", "sources", "relative_path")


def model_card(weights: Weights, is_transformers: bool) -> str:
    model = weights.build()
    groups = weights.groups(model)
    state_path = weights.path.absolute().parents[1] / STATE_FILE
    is_checkpoint = "step" in weights.notes and state_path.is_file()
    state = read_tensors(state_path) if is_checkpoint else None

    columns = ["Tier", "Codebooks", "kbps"]
    rows = [
        [str(tier + 1), str(n), f"{groups.bitrates[tier] / 1000:.2f}"]
        for tier, n in enumerate(groups.tiers)
    ]
    note = "No validation of these very weights was recorded."
    if state and state["progress"]["validated_step"] == weights.notes["step"]:
        last = {name: values[-1] for name, values in state["progress"]["history"].items()}
        columns += ["SI-SDR (dB)", "Mel distance", "Centroid added"]
        for tier, row in enumerate(rows):
            names = f"si_sdr/tier_{tier + 1}", f"mel/tier_{tier + 1}", f"centroid/group_{tier}"
            row += [f"{last[name]:.2f}" for name in names]
        note = f"At step {last['step']}, on {last['other/items']} validation excerpts."
    table = Table("Tiers", columns, [[Cell(text) for text in row] for row in rows], note=note)

    settings: dict[str, Any] = {f"DAC.{name}": value for name, value in weights.kwargs.items()}
    if state:
        settings = {
            n: v
            for n, v in Config(state["config"]).values.items()
            if n.rpartition(".")[2] not in _PRIVATE
        }
    if is_transformers:
        library, usage = (
            "transformers",
            'model = transformers.DacModel.from_pretrained("this/folder")',
        )
    elif weights.architecture == "dac":
        library, usage = "descript-audio-codec", 'model = dac.DAC.load("weights.pth")'
    else:
        library, usage = (
            "harp-dac",
            'model = harp_dac.coding.weights.read_weights("weights.pth").build()',
        )
    size = sum(parameter.numel() for parameter in model.parameters()) / 1e6
    kind = "Descript Audio Codec" if weights.architecture == "dac" else "Band-split codec"
    parts = [
        f"---\nlibrary_name: {library}\ntags: [audio, codec, dac]\n---",
        f"# {kind}, {groups.sample_rate / 1000:g} kHz",
        f"A mono codec of {size:.2f}M parameters at {groups.frame_rate:.1f} frames a second. "
        "Give it audio at about -16 LUFS, and choose a tier with `n_quantizers`.",
        f"    {usage}",
        "## Tiers",
        as_markdown(table),
        "## Config",
        textwrap.indent(yaml.safe_dump(settings, default_flow_style=None), "    "),
    ]
    return "\n\n".join(parts)
