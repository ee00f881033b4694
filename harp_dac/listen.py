"""`python -m harp_dac.listen`: prepare a MUSHRA listening test, and score its ratings."""

from argparse import Namespace

from harp_dac.config.arguments import Parser, add_systems, at_least, user_path
from harp_dac.support.errors import run_command


def main(argv: list[str]) -> None:
    """Prepare or score a listening test, as the command-line arguments `argv` ask."""
    parser = Parser.of_command(__doc__)
    actions = parser.add_subparsers(required=True, metavar="{prepare,score}")

    prepare = actions.add_parser("prepare", help="Write a test's stimuli and webMUSHRA config.")
    prepare.set_defaults(action=_prepare)
    add_systems(prepare)
    add = prepare.add_argument
    add(
        "--test_tiers",
        nargs="+",
        type=at_least(1),
        metavar="TIER",
        help="The tiers to test. Tier n is the decode of a model's first n groups of codebooks. "
        "The default is the second tier and the last.",
    )
    add(
        "--missing",
        choices=["skip"],
        help="Leave out a reference that only some systems have an estimate of. By default it is "
        "refused.",
    )
    add(
        "--items",
        type=at_least(1),
        default=12,
        metavar="N",
        help="The number of recordings in the test, which are spread over the sub-folders of "
        "--reference. The default is 12.",
    )
    add(
        "--seconds",
        type=at_least(1, float, 600),
        default=10.0,
        help="The length of each stimulus, in seconds. The default is 10.",
    )
    add(
        "--name",
        default="harp-dac",
        help="The name of the test, which its config and its results also get. The default is "
        "harp-dac.",
    )
    add(
        "--seed",
        type=at_least(0, most=2**63),
        default=0,
        help="The random seed that chooses the recordings. The default is 0.",
    )

    score = actions.add_parser("score", help="Screen the listeners, and compare the systems.")
    score.set_defaults(action=_score)
    score.add_argument(
        "ratings",
        nargs="+",
        type=user_path,
        metavar="CSV",
        help="The files of ratings that webMUSHRA or pymushra wrote.",
    )
    score.add_argument(
        "--output",
        required=True,
        type=user_path,
        metavar="OUT",
        help="The folder for mushra.json and the report.",
    )
    score.add_argument(
        "--no_screening",
        action="store_true",
        help="Keep every listener. By default, those who often misjudge the hidden reference or "
        "the 7 kHz anchor are left out, as ITU-R BS.1534-3 says.",
    )

    args = parser.parse_args(argv)
    args.action(args)


def _prepare(args: Namespace) -> None:
    from harp_dac.evaluation.systems.loading import load_systems
    from harp_dac.tools.listening.stimuli import prepare_test

    systems = load_systems(args.weights, args.estimate, args.tiers, args.device)
    config = prepare_test(
        args.reference,
        systems,
        args.output,
        args.name,
        args.test_tiers,
        args.items,
        args.seconds,
        args.seed,
        args.split,
        dict(args.columns),
        args.missing,
        args.as_is,
        args.keep_trained,
    )
    print(f"Copy {config.parent} into webMUSHRA's folder, and open it with ?config={config.name}")


def _score(args: Namespace) -> None:
    from harp_dac.report.formats import as_text
    from harp_dac.report.page import write_report
    from harp_dac.report.tables import listening, listening_pairs
    from harp_dac.tools.listening.ratings import read_ratings
    from harp_dac.tools.listening.results import score_test

    results = score_test(read_ratings(args.ratings), args.output, screen=not args.no_screening)
    for listener in results["excluded"]:
        print(f"Excluded {listener['listener']}: {listener['reason']}")
    print(as_text(listening(results)))
    if results["pairs"]:
        print(as_text(listening_pairs(results)))
    print(f"Report: {write_report(args.output)}")


if __name__ == "__main__":
    run_command(main)
