"""`python -m harp_dac.convert`: import, export and reshape models, and cut coded files."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from pathlib import Path

from harp_dac.config.arguments import Parser, add_imports, add_tier, at_least, user_path
from harp_dac.support.errors import UserError, run_command
from harp_dac.support.outputs import PARTIAL, creating, refuse_existing, write_text

# An export refuses a folder that holds any of these, whichever format it writes.
_EXPORTED_FILES = (
    "README.md",
    "weights.pth",
    "config.json",
    "model.safetensors",
    "preprocessor_config.json",
    "encoder.onnx",
    "decoder.onnx",
    "onnx",
)


def main(argv: list[str]) -> None:
    """Import, export or reshape a model, or cut coded files, as the arguments `argv` ask."""
    parser = Parser.of_command(__doc__)
    actions = parser.add_subparsers(required=True, metavar="{import,export,reshape,cut}")

    importing = actions.add_parser("import", help="Write any DAC's weights as a stock weights.pth.")
    importing.set_defaults(action=_import)
    importing.add_argument(
        "source",
        metavar="SOURCE",
        help="The weights to import: any torch or safetensors file that holds a DAC, or a "
        "transformers folder, or hf://OWNER/NAME on the Hugging Face Hub.",
    )
    importing.add_argument(
        "--output",
        required=True,
        type=user_path,
        metavar="weights.pth",
        help="The file to write, which must not exist yet.",
    )
    importing.add_argument(
        "--sample_rate",
        type=at_least(1),
        metavar="HZ",
        help="The DAC's sample rate, if the file does not record it.",
    )
    importing.add_argument(
        "--name",
        help="Which DAC to take, if the file holds several: a part of its prefix, such as ema.",
    )
    add_imports(importing)

    exporting = actions.add_parser("export", help="Write a run's generator, with a model card.")
    exporting.set_defaults(action=_export)
    exporting.add_argument(
        "source",
        metavar="RUN",
        help="The model to export: a run's folder, a weights.pth, a released model such as 44khz, "
        "or a transformers folder, or hf://OWNER/NAME.",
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
        help="Write a folder that transformers loads, in place of weights.pth.",
    )
    formats.add_argument(
        "--onnx",
        action="store_true",
        help="Write encoder.onnx and decoder.onnx, in place of weights.pth.",
    )
    formats.add_argument(
        "--safetensors",
        action="store_true",
        help="Write model.safetensors with DAC's own keys, in place of weights.pth.",
    )
    formats.add_argument(
        "--transformers_js",
        action="store_true",
        help="Write the ONNX files and configs for transformers.js, in place of weights.pth.",
    )
    add_imports(exporting)

    _add_reshape(
        actions.add_parser("reshape", help="Change a trained DAC's shape, for fine-tuning.")
    )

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


def _add_reshape(parser: ArgumentParser) -> None:
    parser.set_defaults(action=_reshape)
    add = parser.add_argument
    add("source", metavar="WEIGHTS", help="The DAC to reshape, in any form that import reads.")
    add(
        "--output",
        required=True,
        type=user_path,
        metavar="NEW.pth",
        help="The file to write, which must not exist yet.",
    )
    add(
        "--halve_frame_rate",
        action="count",
        default=0,
        help="Double the hop and the codebooks, with the same codes and audio. It can be repeated.",
    )
    for flag, metavar, purpose in (
        ("--sample_rate", "HZ", "Use the same weights at this sample rate."),
        ("--n_codebooks", "N", "Keep N stages, or fit new ones. N counts those after any halving."),
        ("--codebook_size", "N", "Merge or split the entries of each codebook, until it has N."),
        ("--decoder_dim", "N", "Cut the decoder down to its N most useful channels."),
    ):
        add(flag, type=at_least(1), metavar=metavar, help=purpose)
    add(
        "--data",
        metavar="SOURCE",
        help="The audio to fit to. New stages and --codebook_size need it, and --decoder_dim "
        "gains from it.",
    )
    add_imports(parser)


def _import(args: Namespace) -> None:
    refuse_existing(args.output)
    from harp_dac.coding.weights.loading import find_weights, read_weights

    weights = read_weights(find_weights(args.source), sample_rate=args.sample_rate, name=args.name)
    weights.groups(weights.build())  # This refuses tensors and groups that do not fit.
    with creating(args.output) as staged:
        weights.save(staged)


def _reshape(args: Namespace) -> None:
    refuse_existing(args.output)
    from harp_dac.coding.weights.loading import find_weights, read_weights
    from harp_dac.reshaping.job import Changes, reshape

    changes = Changes(**{field.name: getattr(args, field.name) for field in fields(Changes)})
    weights, description = reshape(read_weights(find_weights(args.source)), changes, args.output)
    with creating(args.output) as staged:
        weights.save(staged)
    print(*description, sep="\n")


def _export(args: Namespace) -> None:
    if args.output.exists() and not args.output.is_dir():
        raise UserError(f"--output {args.output} is a file. Give a folder.")
    from harp_dac.coding.weights.huggingface import write_transformers
    from harp_dac.coding.weights.loading import find_weights, read_weights
    from harp_dac.coding.weights.onnx import write_for_transformers_js, write_onnx
    from harp_dac.training.run.card import model_card

    weights = read_weights(find_weights(args.source))
    form = next((name for name in ("safetensors", "transformers_js") if getattr(args, name)), "")
    card = model_card(weights, args.transformers, args.onnx, form)
    with creating(args.output) as staged:
        if args.transformers:
            write_transformers(weights, staged)
        elif args.onnx:
            write_onnx(weights, staged)
        elif args.transformers_js:
            write_for_transformers_js(weights, staged)
        elif args.safetensors:
            weights.save_as_safetensors(staged / "model.safetensors")
        else:
            weights.save(staged / "weights.pth")
        write_text(staged / "README.md", card)

        refuse_existing(*(args.output / n for n in _EXPORTED_FILES if not (staged / n).exists()))
        if all((args.output / path.relative_to(staged)).exists() for path in staged.rglob("*")):
            refuse_existing(args.output / "README.md")  # The folder holds a whole export.


def _cut(args: Namespace) -> None:
    from harp_dac.coding.formats.arrays import INDEX, read_index
    from harp_dac.coding.formats.index import copy_row, is_foreign
    from harp_dac.coding.formats.packed import ENDING

    endings = (ENDING, ".dac")
    if args.source.is_dir():
        found = (path for path in sorted(args.source.rglob("*")) if path.suffix.lower() in endings)
        names = {
            path: path.relative_to(args.source)
            for path in found
            if not any(part.endswith(PARTIAL) for part in path.relative_to(args.source).parts)
        }
        if not names:
            raise UserError(f"{args.source}: no .hdac or .dac files found")
    elif args.output.suffix.lower() in endings:
        refuse_existing(args.output)
        with creating(args.output) as staged:
            _cut_file(args.source, staged, args)
        return
    else:
        names = {args.source: Path(args.source.name)}

    def copy_rows(folder: Path) -> None:
        for source, name in names.items():
            copy_row(source, folder / name, folder)

    if is_foreign(args.output):
        refuse_existing(args.output / INDEX)
    # A command that was interrupted has left files or their rows missing, and may be repeated.
    indexed = read_index(args.output)
    if all(
        (args.output / name).exists() and (name.suffix.lower() != ENDING or str(name) in indexed)
        for name in names.values()
    ):
        refuse_existing(*(args.output / name for name in names.values()))
    with creating(args.output) as staged:
        for source, name in names.items():
            _cut_file(source, staged / name, args)
        is_new = not args.output.exists()
        if is_new:
            copy_rows(staged)
    if not is_new:  # Its index may have other rows, and other jobs may be adding theirs.
        copy_rows(args.output)


def _cut_file(source: Path, target: Path, args: Namespace) -> None:
    from harp_dac.coding.formats.dacfile import cut_dac
    from harp_dac.coding.formats.packed import ENDING, cut_packed

    if source.suffix.lower() == ENDING:
        cut_packed(source, target, args.tier, args.n_quantizers)
    elif args.tier:
        raise UserError(f"{source}: a .dac file does not know its tiers. Give --n_quantizers.")
    else:
        cut_dac(source, target, args.n_quantizers)


if __name__ == "__main__":
    run_command(main)
