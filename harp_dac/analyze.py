"""`python -m harp_dac.analyze`: measure which frequencies each group of codebooks adds.

It also judges each stage's codes as a language model's tokens, and codes synthetic tones to measure
how well a model keeps their harmonics.
"""

from harp_dac.config.arguments import Parser, add_systems, at_least
from harp_dac.support.errors import UserError, run_command
from harp_dac.support.processes import keep_freed_memory


def main(argv: list[str]) -> None:
    """Analyse the codecs that the command-line arguments `argv` name, and write the report."""
    parser = Parser.of_command(__doc__)
    add_systems(parser, estimates=False, needs_weights=False)
    add = parser.add_argument
    add(
        "--decodes",
        nargs="+",
        action="extend",
        default=[],
        metavar="[NAME=]DIR",
        help="Folders of audio that any codec has decoded, one for each bitrate, from the lowest "
        "up. Folders with the same NAME belong to one codec.",
    )
    add(
        "--tones",
        type=at_least(0, most=10**5),
        default=500,
        metavar="N",
        help="The number of synthetic tones that the harmonic probe codes. The default is 500, and "
        "0 skips the probe.",
    )
    add(
        "--f0",
        nargs=2,
        type=float,
        default=[50.0, 200.0],
        metavar=("LOW", "HIGH"),
        help="The range of the tones' fundamental frequencies, in Hz. The default is 50 200.",
    )
    add(
        "--overtones",
        type=at_least(1, most=1000),
        default=20,
        metavar="N",
        help="The number of overtones above each tone's fundamental. The default is 20.",
    )
    add(
        "--tone_seconds",
        type=at_least(0.01, float, 60),
        default=1.0,
        metavar="SECONDS",
        help="The length of each tone, in seconds. The default is 1.",
    )
    add(
        "--speech_model",
        metavar="MODEL",
        help="Also measure how much each stage's codes tell of the frame labels of this speech "
        "model, which needs a CTC head. Give a folder, or a hub name such as "
        "facebook/wav2vec2-base-960h.",
    )
    add(
        "--examples",
        type=at_least(0),
        default=3,
        metavar="N",
        help="The number of files for which the report shows spectrograms of what each group adds. "
        "The default is 3.",
    )
    args = parser.parse_args(argv)
    if not args.weights and not args.decodes:
        raise UserError("nothing to analyze: give --weights, --decodes or both")
    if args.speech_model and not args.weights:
        raise UserError("--speech_model needs --weights, since decoded audio has no codes")

    # These import torch, so they wait until the arguments have been checked.
    from harp_dac.evaluation.analysis import analyze
    from harp_dac.evaluation.metrics.speech import load_labeller
    from harp_dac.evaluation.probe import Probe
    from harp_dac.evaluation.systems.base import System
    from harp_dac.evaluation.systems.loading import load_checkpoints, load_decodes
    from harp_dac.report.answer import problem_lines
    from harp_dac.report.formats import as_text
    from harp_dac.report.page import write_report
    from harp_dac.report.tables import harmonics, increment_spectra, token_table

    keep_freed_memory()
    systems: list[System] = []
    if args.weights:
        systems += load_checkpoints(args.weights, args.tiers, args.device)
    systems += load_decodes(args.decodes)
    tones = args.tones if args.weights else 0  # Only a model can code the probe's tones.
    probe = Probe(tones, args.f0[0], args.f0[1], args.overtones, args.tone_seconds)
    speech = load_labeller(args.speech_model, args.device) if args.speech_model else None
    analysis = analyze(
        args.reference,
        systems,
        args.output,
        probe,
        args.examples,
        parser.command(argv),
        speech,
        args.split,
        dict(args.columns),
        args.as_is,
        args.keep_trained,
    )
    groups = increment_spectra(analysis, "groups")
    print(as_text(groups), groups.note, sep="\n")
    if args.weights:
        tokens = token_table(analysis)
        print("", as_text(tokens), tokens.note, sep="\n")
    if tones:
        print(f"\n{as_text(harmonics(analysis))}")
    for line in problem_lines(analysis["problems"], args.output / "analysis_problems.csv"):
        print(line)
    print(f"Report: {write_report(args.output)}")


if __name__ == "__main__":
    run_command(main)
