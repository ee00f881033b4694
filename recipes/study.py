"""`python recipes/study.py`: train recipes x seeds on a folder, evaluate them, and report.

Run it again to continue: whatever is finished is kept.
"""

from harp_dac.config.arguments import Parser, at_least, user_path
from harp_dac.config.files import find_config
from harp_dac.support.errors import UserError, run_command
from harp_dac.tools.study.design import ARMS, DEFAULT_ARMS, Design


def main(argv: list[str]) -> None:
    """Run the study with the command-line arguments `argv`."""
    parser = Parser.of_command(__doc__)
    add = parser.add_argument
    add(
        "--data",
        required=True,
        type=user_path,
        metavar="DIR",
        help="The folder that holds train/ and val/.",
    )
    add(
        "--output",
        required=True,
        type=user_path,
        metavar="OUT",
        help="The folder for the runs, their scores and the tables.",
    )
    add(
        "--size",
        default="conf/study.yml",
        metavar="YML",
        help="A config whose keys override every recipe, or 'paper' for the recipes as they are "
        "(default: conf/study.yml).",
    )
    add(
        "--arms",
        nargs="+",
        choices=ARMS,
        default=DEFAULT_ARMS,
        metavar="ARM",
        help=f"The recipes to compare (default: {', '.join(DEFAULT_ARMS)}). The others are "
        + ", ".join(arm for arm in ARMS if arm not in DEFAULT_ARMS),
    )
    add(
        "--seeds",
        type=at_least(1, most=1000),
        default=3,
        help="Run the main arms with this many random seeds. The others run once (default: 3).",
    )
    add(
        "--warm_steps",
        type=at_least(0),
        default=0,
        help="Begin all arms from one model that has had this many steps of plain training "
        "(default: 0).",
    )
    add(
        "--steps",
        type=at_least(1),
        default=800,
        help="Train each arm for this many steps (default: 800).",
    )
    add(
        "--tones",
        type=at_least(1, most=10**5),
        default=500,
        help="The number of tones in the harmonic probe (default: 500).",
    )
    add(
        "--metrics",
        nargs="*",
        choices=["stoi", "pesq", "visqol", "visqol_speech"],
        default=[],
        help="The perceptual metrics to add (default: none).",
    )
    add("--kad", metavar="MODEL", help="Add KAD with this CLAP, wav2vec2 or Whisper model.")
    add("--asr", metavar="MODEL", help="Add the word error rate with this Whisper model.")
    add(
        "--model_domain",
        metavar="NAME",
        help="The sub-folder of val/ that --kad and --asr score, such as speech (default: all).",
    )
    add(
        "--jobs",
        type=at_least(1),
        default=1,
        help="Train this many runs at a time. Keep the default of 1 on GPUs.",
    )
    args = parser.parse_args(argv)
    for part in ("train", "val"):
        if not (args.data / part).is_dir():
            raise UserError(f"--data {args.data} has no {part}/ folder")
    if args.model_domain and not (args.data / "val" / args.model_domain).is_dir():
        raise UserError(f"--model_domain: {args.data / 'val'} has no folder {args.model_domain}")
    size = None if args.size == "paper" else find_config(args.size)
    arms = list(dict.fromkeys(args.arms))
    design = Design(
        args.data,
        size,
        arms,
        args.seeds,
        args.warm_steps,
        args.steps,
        args.tones,
        tuple(args.metrics),
        args.kad,
        args.asr,
        args.model_domain,
    )

    from harp_dac.tools.study.runner import Study

    Study(design, args.output).run(args.jobs)


if __name__ == "__main__":
    run_command(main)
