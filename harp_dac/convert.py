"""`python -m harp_dac.convert`: import and export models, and cut coded files to a lower tier."""

from argparse import Namespace
from pathlib import Path

from harp_dac.config.arguments import Parser, add_imports, add_tier, user_path
from harp_dac.support.errors import UserError, run_command

# An export refuses a folder that holds any of these, whichever format it writes.
_EXPORTED_FILES = (
    "README.md",
    "weights.pth",
    "config.json",
    "model.safetensors",
    "preprocessor_config.json",
    "encoder.onnx",
    "decoder.onnx",
)


def main(argv: list[str]) -> None:
    """Import a model, export one, or cut coded files, as the command-line arguments `argv` ask."""
    parser = Parser.of_command(__doc__)
    actions = parser.add_subparsers(required=True, metavar="{import,export,cut}")

    importing = actions.add_parser("import", help="Write any DAC's weights as a stock weights.pth.")
    importing.set_defaults(action=_import)
    importing.add_argument(
        "source",
        metavar="SOURCE",
        help="The weights to import: a transformers.DacModel's folder, safetensors file or Hugging "
        "Face Hub name, or a Lightning checkpoint of the HARP authors' code.",
    )
    importing.add_argument(
        "--output",
        required=True,
        type=user_path,
        metavar="weights.pth",
        help="The file to write, which must not exist yet.",
    )
    add_imports(importing)

    exporting = actions.add_parser("export", help="Write a run's generator, with a model card.")
    exporting.set_defaults(action=_export)
    exporting.add_argument(
        "source",
        metavar="RUN",
        help="The model to export: a run's folder, a weights.pth, a released model such as 44khz, "
        "or a transformers.DacModel's folder or Hub name.",
    )
    exporting.add_argument(
        "--output",
        required=True,
        type=user_path,
        metavar="DIR",
        help="The folder to write into. By default it gets a stock weights.pth and a README.md.",
    )
    formats = exporting.add_mutually_exclusive_group()
    formats.add_argument(
        "--transformers",
        action="store_true",
        help="Write a folder that transformers.DacModel loads, in place of weights.pth.",
    )
    formats.add_argument(
        "--onnx",
        action="store_true",
        help="Write encoder.onnx and decoder.onnx, in place of weights.pth.",
    )
    add_imports(exporting)

    cutting = actions.add_parser(
        "cut", help="Lower the bitrate of coded files by dropping their later codebooks."
    )
    cutting.set_defaults(action=_cut)
    cutting.add_argument(
        "source",
        type=user_path,
        metavar="PATH",
        help="The .hdac or .dac file to cut, or a folder of such files.",
    )
    add_tier(cutting, required=True)
    cutting.add_argument(
        "--output",
        required=True,
        type=user_path,
        metavar="PATH",
        help="The folder to write into. For a single source, it may be a .hdac or .dac file.",
    )

    args = parser.parse_args(argv)
    args.action(args)
    print(f"Wrote {args.output}")


def _import(args: Namespace) -> None:
    _refuse_to_replace(args.output)
    from harp_dac.coding.weights.lightning import read_lightning
    from harp_dac.coding.weights.loading import find_weights, read_weights

    path = find_weights(args.source)
    if path.suffix == ".safetensors" or _is_stock_file(path):
        weights = read_weights(path)
        weights.build()  # This refuses tensors that do not fit.
    else:
        weights = read_lightning(path)
    weights.save(args.output)


def _is_stock_file(path: Path) -> bool:
    from harp_dac.coding.weights.loading import read_tensors

    content = read_tensors(path)
    return isinstance(content, dict) and "metadata" in content


def _export(args: Namespace) -> None:
    if args.output.exists() and not args.output.is_dir():
        raise UserError(f"--output {args.output} is a file. Give a folder.")
    _refuse_to_replace(*(args.output / name for name in _EXPORTED_FILES))
    from harp_dac.coding.weights.huggingface import write_transformers
    from harp_dac.coding.weights.loading import find_weights, read_weights
    from harp_dac.coding.weights.onnx import write_onnx
    from harp_dac.support.outputs import write_text
    from harp_dac.training.run.card import model_card

    weights = read_weights(find_weights(args.source))
    card = model_card(weights, args.transformers, args.onnx)
    if args.transformers:
        write_transformers(weights, args.output)
    elif args.onnx:
        write_onnx(weights, args.output)
    else:
        weights.save(args.output / "weights.pth")
    write_text(args.output / "README.md", card)


def _cut(args: Namespace) -> None:
    from harp_dac.coding.formats.dacfile import cut_dac
    from harp_dac.coding.formats.packed import ENDING, cut_packed

    endings = (ENDING, ".dac")
    if args.source.is_dir():
        found = sorted(path for path in args.source.rglob("*") if path.suffix.lower() in endings)
        targets = {path: args.output / path.relative_to(args.source) for path in found}
        if not targets:
            raise UserError(f"{args.source}: no .hdac or .dac files found")
    else:
        is_file = args.output.suffix.lower() in endings
        targets = {args.source: args.output if is_file else args.output / args.source.name}
    _refuse_to_replace(*targets.values())
    for source, target in targets.items():
        if source.suffix.lower() == ENDING:
            cut_packed(source, target, args.tier, args.n_quantizers)
        elif args.tier:
            raise UserError(f"{source}: a .dac file does not know its tiers. Give --n_quantizers.")
        else:
            cut_dac(source, target, args.n_quantizers)


def _refuse_to_replace(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise UserError(f"{path} exists. Choose another --output.")


if __name__ == "__main__":
    run_command(main)
