"""`python -m harp_dac.analyze`: measure where each stage's increment lies, and probe harmonics."""

from harp_dac.support.arguments import Parser, add_systems, at_least
from harp_dac.support.errors import run_command
from harp_dac.support.processes import keep_freed_memory


def main(argv: list[str]) -> None:
    parser = Parser.of_command(__doc__)
    add_systems(parser, estimates=False)
    add = parser.add_argument
    add(
        "--tones",
        type=at_least(0, most=10**5),
        default=500,
        help="of the harmonic probe; 0 skips it (default: 500)",
    )
    add(
        "--f0",
        nargs=2,
        type=float,
        default=[50.0, 200.0],
        metavar=("LOW", "HIGH"),
        help="range of the fundamentals in Hz (default: 50 200)",
    )
    add(
        "--overtones",
        type=at_least(1, most=1000),
        default=20,
        help="above each fundamental (default: 20)",
    )
    add(
        "--tone_seconds",
        type=at_least(0.01, float, 60),
        default=1.0,
        help="length of a tone (default: 1)",
    )
    add("--examples", type=at_least(0), default=3, help="files whose increments are pictured")
    args = parser.parse_args(argv)

    from harp_dac.evaluation.analysis import analyze
    from harp_dac.evaluation.probe import Probe
    from harp_dac.evaluation.systems import load_checkpoints
    from harp_dac.report.page import write_report
    from harp_dac.report.tables import as_text, harmonics, increment_spectra

    keep_freed_memory()
    systems = load_checkpoints(args.weights, args.tiers, args.device)
    probe = Probe(args.tones, args.f0[0], args.f0[1], args.overtones, args.tone_seconds)
    analysis = analyze(
        args.reference, systems, args.output, probe, args.examples, parser.command(argv)
    )
    print(as_text(increment_spectra(analysis, "groups")))
    if args.tones:
        print(as_text(harmonics(analysis)))
    print(f"Report: {write_report(args.output)}")


if __name__ == "__main__":
    run_command(main)
