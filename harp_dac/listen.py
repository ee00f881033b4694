"""`python -m harp_dac.listen`: prepare a MUSHRA listening test, and score its ratings."""

from argparse import Namespace

from harp_dac.support.arguments import Parser, add_systems, at_least, user_path
from harp_dac.support.errors import run_command


def main(argv: list[str]) -> None:
    parser = Parser.of_command(__doc__)
    actions = parser.add_subparsers(required=True, metavar="{prepare,score}")

    prepare = actions.add_parser("prepare", help="write stimuli and a webMUSHRA config")
    prepare.set_defaults(action=_prepare)
    add_systems(prepare)
    add = prepare.add_argument
    add(
        "--test_tiers",
        nargs="+",
        type=at_least(1),
        metavar="TIER",
        help="tiers to test, counted from 1 (default: the second and the last)",
    )
    add(
        "--items",
        type=at_least(1),
        default=12,
        help="recordings, spread over the domains (default: 12)",
    )
    add("--seconds", type=at_least(1, float, 600), default=10.0, help="of a stimulus (default: 10)")
    add("--name", default="harp-dac", help="of the test, its config and its results")
    add("--seed", type=at_least(0, most=2**63), default=0, help="chooses the recordings")

    score = actions.add_parser("score", help="screen listeners and compare conditions")
    score.set_defaults(action=_score)
    score.add_argument(
        "ratings", nargs="+", type=user_path, metavar="CSV", help="from webMUSHRA or pymushra"
    )
    score.add_argument(
        "--output", required=True, type=user_path, metavar="OUT", help="folder for the results"
    )
    score.add_argument("--no_screening", action="store_true", help="keep every listener")

    args = parser.parse_args(argv)
    args.action(args)


def _prepare(args: Namespace) -> None:
    from harp_dac.evaluation.systems import load_systems
    from harp_dac.listening.stimuli import prepare_test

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
    )
    print(f"Copy {config.parent} into webMUSHRA's folder, and open it with ?config={config.name}")


def _score(args: Namespace) -> None:
    from harp_dac.listening.ratings import read_ratings
    from harp_dac.listening.results import score_test
    from harp_dac.report.page import write_report
    from harp_dac.report.tables import as_text, listening, listening_pairs

    results = score_test(read_ratings(args.ratings), args.output, screen=not args.no_screening)
    for listener in results["excluded"]:
        print(f"Excluded {listener['listener']}: {listener['reason']}")
    print(as_text(listening(results)))
    if results["pairs"]:
        print(as_text(listening_pairs(results)))
    print(f"Report: {write_report(args.output)}")


if __name__ == "__main__":
    run_command(main)
