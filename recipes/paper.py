"""`python recipes/paper.py`: run the paper's experiment on local copies of its public data.

It lists the data in manifests, trains DAC, HARP and BSCodec, and evaluates them. Any other flag
is passed to the trainer. After an interruption, run the same command again to continue. The paper
also trains on a private collection of music, which is left out here.
"""

import argparse
import csv
import io
import os
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

from harp_dac.config.arguments import Parser, add_metrics, user_path
from harp_dac.data.sources.listing import read_collection
from harp_dac.support.errors import STOPPED, Stopped, UserError, run_command
from harp_dac.support.outputs import write_text

RECIPES = {"dac": "conf/dac44k.yml", "harp": "conf/harp44k.yml", "bscodec": "conf/bscodec44k.yml"}
ABLATIONS = {
    name: f"conf/ablations/{name}.yml"
    for name in ("no-cumulative", "rectangular-bands", "no-stop-gradient")
}
# Each data set has a flag of this name, with this help.
SETS = {
    "musdb": "The folder of MUSDB18-HQ. Its train/ and test/ hold each track's mixture.wav.",
    "jamendo": "The folder of MTG-Jamendo, which holds the folders 00 to 99.",
    "libritts": "The folder of LibriTTS, which holds train-clean-360/ and test-clean/.",
    "audioset": "The folder of AudioSet's clips. Sub-folders with 'eval' in their name are unused.",
    "fsd50k": "The folder of FSD50K, which holds FSD50K.eval_audio/.",
}


def main(argv: list[str]) -> None:
    """Run the recipe with the arguments `argv`."""
    parser = Parser.of_command(__doc__)
    for name, layout in SETS.items():
        parser.add_argument(f"--{name}", required=True, type=user_path, metavar="DIR", help=layout)
    parser.add_argument(
        "--output",
        required=True,
        type=user_path,
        metavar="OUT",
        help="The folder for the manifests, the runs and the results.",
    )
    parser.add_argument(
        "--manifests_only",
        action="store_true",
        help="Write the manifests and link the test sets, but train nothing.",
    )
    parser.add_argument(
        "--tones",
        default="500",
        metavar="N",
        help="The number of synthetic tones that the harmonic probe codes. The default is 500.",
    )
    parser.add_argument(
        "--ablations",
        action="store_true",
        help="Also train the paper's three ablations, and score them on speech.",
    )
    parser.add_argument(
        "--mushra",
        nargs="?",
        const="harp-dac",
        metavar="NAME",
        help="Also prepare a listening test of DAC against HARP, called harp-dac by default. An "
        "existing test is never changed, so after further training give a new NAME.",
    )
    add_metrics(parser)
    # Our own parser refuses unknown flags, so argparse's method collects the trainer's.
    args, trainer_flags = argparse.ArgumentParser.parse_known_args(parser, argv)

    from harp_dac.config.resolve import load_config
    from harp_dac.evaluation.metrics.asr import Recogniser
    from harp_dac.evaluation.metrics.kad import load_embedding
    from harp_dac.evaluation.metrics.perceptual import check_installed

    # A misspelt flag or a missing package or model fails now, not after weeks of training.
    load_config(trainer_flags)
    for name in args.metrics:
        check_installed(name)
    if args.kad:
        load_embedding(args.kad, "cpu")
    if args.asr:
        Recogniser(args.asr, "cpu", args.asr_language)
    elif args.asr_language:
        raise UserError("--asr_language needs a model: add --asr openai/whisper-small")
    output = args.output.absolute()

    folders = _write_manifests(args, output / "manifests")
    _link_test_sets(args, output / "test")
    if args.manifests_only:
        return
    recipes = RECIPES | ABLATIONS if args.ablations else RECIPES
    for name, recipe in recipes.items():
        flags = ["--args.load", recipe, *folders, "--save_path", str(output / name), *trainer_flags]
        _run("train", *flags, "--resume_if_present")
    _measure(args, output)


def _measure(args: argparse.Namespace, output: Path) -> None:
    """Evaluate and analyze the finished runs in `output`, and prepare the listening test."""

    def flags_for(runs: Iterable[str], reference: str, results: str) -> list[str]:
        folders = ["--reference", str(output / reference), "--output", str(output / results)]
        return ["--weights", *(f"{name}={output / name}" for name in runs), *folders, "--split=all"]

    metrics = ["--metrics", *args.metrics]
    model_flags = {"--kad": args.kad, "--asr": args.asr, "--asr_language": args.asr_language}
    metrics += [f"{flag}={value}" for flag, value in model_flags.items() if value]
    _run("evaluate", *flags_for(RECIPES, "test", "evaluation"), *metrics)
    _run("analyze", *flags_for(RECIPES, "test/music", "evaluation"), "--tones", args.tones)
    if args.ablations:
        runs = ["harp", "dac", *ABLATIONS]
        _run("evaluate", *flags_for(runs, "test/speech", "ablations"), *metrics)
    if args.mushra:
        test = [*flags_for(["dac", "harp"], "test", "mushra"), f"--name={args.mushra}"]
        advice = ". To prepare a new test beside an older one, give --mushra a new NAME."
        _run("listen", "prepare", *test, advice=advice)


def _write_manifests(args: argparse.Namespace, folder: Path) -> list[str]:
    """Write a list of files for each split and domain, and return the trainer's flags for them.

    The trainer draws from the lists of a split in turn, so each domain gets an equal share.
    """
    music = _audio(args.musdb / "train", _is_mixture) + _jamendo(args.jamendo, range(90))
    manifests = {
        "train": {
            "music": music,
            "speech": _audio(args.libritts / "train-clean-360"),
            "general": _audio(args.audioset, _is_outside_eval),
        },
        "val": {"music": _jamendo(args.jamendo, range(90, 100))},
    }
    flags = []
    for split, domains in manifests.items():
        flags.append(f"--{split}/build_dataset.folders")
        for domain, paths in domains.items():
            table = io.StringIO()
            csv.writer(table).writerows([cell] for cell in ["path", *paths])
            manifest = folder / f"{split}-{domain}.csv"
            write_text(manifest, table.getvalue())
            print(f"{manifest}: {len(paths)} files")
            flags.append(f"{domain}={manifest}")
    return flags


def _jamendo(root: Path, numbers: range) -> list[str]:
    """List the audio in those of MTG-Jamendo's numbered folders that are present."""
    folders = [root / f"{number:02d}" for number in numbers]
    present = [folder for folder in folders if folder.is_dir()]
    wanted = f"{folders[0].name} to {folders[-1].name}"
    if not present:
        raise UserError(f"{root}: none of the folders {wanted}")
    if len(present) < len(folders):
        print(
            f"warning: only {len(present)} of MTG-Jamendo's folders {wanted} are there",
            file=sys.stderr,
        )
    return [path for folder in present for path in _audio(folder)]


def _link_test_sets(args: argparse.Namespace, folder: Path) -> None:
    """Link the test sets into `folder`, with a sub-folder for each domain as `evaluate` expects."""
    sources = {"speech": args.libritts / "test-clean", "general": args.fsd50k / "FSD50K.eval_audio"}
    for source in sources.values():
        _audio(source)  # A set without audio is refused now, before training.
    mixtures = map(Path, _audio(args.musdb / "test", _is_mixture))
    sources |= {f"music/{path.parent.name}{path.suffix}": path for path in mixtures}
    for name, source in sources.items():
        link = folder / name
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(source.absolute())


def _is_mixture(name: Path) -> bool:
    return name.stem == "mixture"


def _is_outside_eval(name: Path) -> bool:
    return "eval" not in str(name.parent).lower()


def _audio(folder: Path, wanted: Callable[[Path], bool] = lambda name: True) -> list[str]:
    """List the audio files in `folder` whose relative path is `wanted`, as absolute paths."""
    root = os.path.abspath(folder)
    collection = read_collection(root)
    paths = [path for path in collection.files if wanted(Path(os.path.relpath(path, root)))]
    if skipped := collection.reading.skipped:
        first = skipped[0]
        print(
            f"warning: {len(skipped)} left out, such as {first.path}: {first.cause}",
            file=sys.stderr,
        )
    if not paths:
        raise UserError(f"{folder}: it holds audio, but none of the files that the paper uses")
    return paths


def _run(command: str, *arguments: str, advice: str = "") -> None:
    """Run one of harp-dac's commands. If it fails, raise an error that ends with `advice`."""
    status = subprocess.run([sys.executable, "-m", f"harp_dac.{command}", *arguments]).returncode
    if status == STOPPED:
        raise Stopped("The training was stopped. Run the same command to continue.")
    if status:
        raise UserError(f"{command} failed{advice}")


if __name__ == "__main__":
    run_command(main)
