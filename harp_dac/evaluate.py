"""`python -m harp_dac.evaluate`: score checkpoints at every tier, or audio decoded elsewhere."""

from argparse import ArgumentTypeError

from harp_dac.config.arguments import Parser, add_chunk_seconds, add_metrics, add_systems, at_least
from harp_dac.support.errors import UserError, run_command
from harp_dac.support.processes import keep_freed_memory


def _named_bitrate(text: str) -> tuple[str, float]:
    """Parse one `NAME=KBPS` of --bitrate into the name and the bitrate in kbps."""
    name, _, kbps = text.rpartition("=")
    try:
        if name:
            return name, at_least(0.001, float)(kbps)
    except ValueError:
        pass
    raise ArgumentTypeError(f"give NAME=KBPS, as in encodec=6, not {text}")


def main(argv: list[str]) -> None:
    """Score the codecs that the command-line arguments `argv` name, and write the report."""
    parser = Parser.of_command(__doc__)
    add_systems(parser)
    add = parser.add_argument
    add(
        "--baseline",
        metavar="NAME",
        help="The system that the others are compared with. The default is the first system.",
    )
    add(
        "--bitrate",
        nargs="+",
        action="extend",
        type=_named_bitrate,
        default=[],
        metavar="NAME=KBPS",
        help="The bitrate in kbps of the estimate called NAME, which puts it on the rate-quality "
        "plots. If estimates share a NAME, give each one's bitrate, in the same order: they are "
        "then that system's tiers. By default an estimate's bitrate is unknown.",
    )
    add(
        "--missing",
        choices=["skip", "fail"],
        help="What to do with a reference that only some systems have an estimate of: skip it for "
        "all, or let the others fail with the score of silence. By default it is refused.",
    )
    add(
        "--opus",
        nargs="+",
        type=at_least(0.5, float, 256),
        metavar="KBPS",
        help="Also score the Opus codec, with these target bitrates in kbps. It is reported at the "
        "bitrates that it really uses.",
    )
    add_metrics(parser)
    add(
        "--kad_bandwidth",
        choices=["reference", "evaluated"],
        default="reference",
        help="The audio whose embeddings give the width of KAD's kernel. With `reference`, the "
        "default, all systems share one kernel. kadtk uses `evaluated`.",
    )
    add(
        "--sample_rate",
        type=at_least(8000, most=10**6),
        metavar="HZ",
        help="The sample rate in Hz at which audio is compared. The default is the lowest that "
        "holds the band which the systems and the reference share.",
    )
    add_chunk_seconds(parser)
    add(
        "--examples",
        type=at_least(0),
        default=3,
        metavar="N",
        help="The number of files that the report plays, and of each system's worst files that it "
        "lists. The default is 3.",
    )
    args = parser.parse_args(argv)

    if args.asr_language and not args.asr:
        raise UserError("--asr_language needs a model: add --asr openai/whisper-small")

    # These import torch, so they wait until the arguments have been checked.
    from harp_dac.evaluation.metrics.asr import Recogniser
    from harp_dac.evaluation.metrics.kad import load_embedding
    from harp_dac.evaluation.run import evaluate
    from harp_dac.evaluation.systems.loading import load_systems
    from harp_dac.evaluation.systems.opus import Opus
    from harp_dac.report.answer import main_table, method_notes, problem_lines, verdicts
    from harp_dac.report.differences import settings_table, signals_table
    from harp_dac.report.formats import as_text
    from harp_dac.report.page import write_report

    keep_freed_memory()
    systems = []
    is_opus_alone = bool(args.opus) and not args.weights and not args.estimate
    bitrates: dict[str, list[float]] = {}
    for name, kbps in args.bitrate:
        bitrates.setdefault(name, []).append(kbps)
    if not is_opus_alone:
        systems = load_systems(
            args.weights, args.estimate, args.tiers, args.device, args.chunk_seconds, bitrates
        )
    if args.opus:
        systems.append(Opus(args.opus))
    embedding = load_embedding(args.kad, args.device) if args.kad else None
    recogniser = Recogniser(args.asr, args.device, args.asr_language) if args.asr else None
    summary = evaluate(
        args.reference,
        systems,
        args.output,
        metrics=args.metrics,
        embedding=embedding,
        kad_bandwidth=args.kad_bandwidth,
        sample_rate=args.sample_rate,
        examples=args.examples,
        baseline=args.baseline,
        command=parser.command(argv),
        recogniser=recogniser,
        split=args.split,
        columns=dict(args.columns),
        missing=args.missing,
        as_is=args.as_is,
        keep_trained=args.keep_trained,
    )
    for table in filter(None, [settings_table(summary), signals_table(summary)]):
        print(as_text(table))
    print(as_text(main_table(summary)), *method_notes(summary), *verdicts(summary), sep="\n")
    for line in problem_lines(summary["problems"], args.output / "problems.csv"):
        print(line)
    print(f"Report: {write_report(args.output)}")


if __name__ == "__main__":
    run_command(main)
