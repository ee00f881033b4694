"""`python -m harp_dac.bench`: time training steps, loading or coding against unmodified DAC."""

from argparse import BooleanOptionalAction, Namespace
from collections.abc import Mapping

from harp_dac.config.arguments import Parser, add_device, at_least, user_path
from harp_dac.support.errors import UserError, run_command

# The ways to take a training step that can be compared. docs/performance.md describes each.
ARMS = ["stock", "literal", "dac", "exact", "sampled", "wrapper"]

_Results = Mapping[str, Mapping[str, object]]


def main(argv: list[str]) -> None:
    """Run the benchmark that the command-line arguments `argv` ask for, and write its results."""
    args = _parser().parse_args(argv)
    if args.batch_size % 4:
        raise UserError("--batch_size must be a multiple of 4, so that sampled takes a quarter")
    if args.count and (args.loader or args.coding):
        raise UserError("--count takes no --loader or --coding")
    if args.weights and args.coding is not True:
        raise UserError("--weights needs --coding, without a folder")
    if args.output.is_dir():
        raise UserError(f"--output {args.output} is a folder; give a file")
    args.output.parent.mkdir(parents=True, exist_ok=True)

    # The modules that need torch are imported late, so that --help and these errors are quick.
    from harp_dac.support.outputs import write_json

    if args.loader:
        results = _time_loaders(args)
    elif args.coding:
        results = _time_coding(args)
    elif args.count:
        results = _count(args)
    else:
        results = _time_steps(args)
    write_json(args.output, dict(results))


def _parser() -> Parser:
    parser = Parser.of_command(__doc__)
    add = parser.add_argument
    add(
        "--output",
        required=True,
        type=user_path,
        metavar="F.json",
        help="The file to write the results to.",
    )
    add(
        "--arms",
        nargs="+",
        choices=ARMS,
        default=[arm for arm in ARMS if arm != "wrapper"],
        help="The training steps to compare. stock is unmodified DAC, and always runs. literal is "
        "Algorithm 1 line by line. dac, exact and sampled are our trainer with dac44k.yml, "
        "harp44k.yml and harp44k-fast.yml. wrapper is the step of stock with harp_dac.Harp around "
        "its generator, with the sampled loss and the fast layers. Default: all but wrapper.",
    )
    add(
        "--size",
        choices=["paper", "small"],
        default="paper",
        help="The size of the model. small is quick. Default: paper.",
    )
    add(
        "--batch_size",
        type=at_least(4, most=1024),
        default=4,
        help="The number of clips in a step, which must be a multiple of 4. Default: 4.",
    )
    add(
        "--duration",
        type=at_least(0.05, float, 60),
        help="The length of a clip in seconds. Default: 5 with --coding, 0.25 for timing steps on "
        "a CPU, and otherwise 1.",
    )
    add(
        "--groups",
        type=int,
        choices=range(1, 10),
        default=4,
        metavar="1..9",
        help="The number of RVQ groups. Default: 4.",
    )
    add(
        "--rounds",
        type=at_least(1),
        default=2,
        help="How many times each arm runs. Rounds alternate their order, so an even number is "
        "fairest. Default: 2.",
    )
    add(
        "--steps",
        type=at_least(1),
        help="How many steps of each arm are timed in a round. Default: 1 at the paper's size on "
        "a CPU, and otherwise 5.",
    )
    add(
        "--precision",
        choices=["fp32", "bf16", "fp16"],
        default="fp32",
        help="The number format of our trainer. The other arms stay in fp32. Default: fp32.",
    )
    add(
        "--compile",
        action=BooleanOptionalAction,
        help="Whether our trainer runs Snake as one fused GPU kernel. Default: on a GPU.",
    )
    add(
        "--count",
        action="store_true",
        help="Time nothing, and count the bytes, FLOPs and operations that a GPU would spend on a "
        "step, an encode and a decode. It needs no GPU.",
    )
    add(
        "--loader",
        metavar="DIR",
        help="Time our data loader and audiotools' on the audio in DIR, in place of steps.",
    )
    add(
        "--coding",
        nargs="?",
        const=True,
        metavar="DIR",
        help="Time encoding, decoding and streaming against the stock model, in place of steps. "
        "With DIR, also time both packages' commands on the audio there.",
    )
    add(
        "--weights",
        metavar="MODEL",
        help="With --coding, time this Mimi or EnCodec against transformers, in place of a DAC. "
        "Give a folder or a hub name, such as kyutai/mimi.",
    )
    add_device(parser)
    return parser


def _time_steps(args: Namespace) -> _Results:
    from harp_dac.support.devices import choose_device
    from harp_dac.tools.benchmark.arms import Workload
    from harp_dac.tools.benchmark.steps import compare_steps

    device = choose_device(args.device).type
    duration = args.duration or (1.0 if device == "cuda" else 0.25)
    steps = args.steps or (1 if (device, args.size) == ("cpu", "paper") else 5)
    load = Workload(
        args.size, args.batch_size, duration, args.groups, device, args.precision, args.compile
    )
    results = compare_steps(args.arms, load, args.rounds, steps)
    _print_ratios(results)
    return results


def _count(args: Namespace) -> _Results:
    from harp_dac.tools.benchmark.arms import Workload
    from harp_dac.tools.benchmark.counts import count_coding, count_steps

    duration = args.duration or 1.0
    load = Workload(
        args.size, args.batch_size, duration, args.groups, "meta", args.precision, args.compile
    )
    results = count_steps(args.arms, load, args.rounds) | count_coding(args.size)
    _print_ratios(results)
    return results


def _time_loaders(args: Namespace) -> _Results:
    import torch

    from harp_dac.tools.benchmark.loading import compare_loaders

    torch.set_num_threads(1)  # as in a loader process
    results = compare_loaders(args.loader, args.duration or 1.0)
    _print_ratios(results)
    return results


def _time_coding(args: Namespace) -> _Results:
    from harp_dac.support.devices import choose_device
    from harp_dac.tools.benchmark.coding import compare_coding
    from harp_dac.tools.benchmark.inference import compare_inference, compare_library, summary

    device = choose_device(args.device).type
    commands = {} if args.coding is True else compare_coding(args.coding, args.size, device)
    if args.weights:
        calls = compare_library(args.weights, device, args.duration or 5.0, args.rounds)
    else:
        calls = compare_inference(args.size, device, args.duration or 5.0, args.rounds)
    print(*summary(calls), sep="\n")
    if commands:
        print("Whole commands:")
        _print_ratios(commands)
    return commands | calls


def _print_ratios(results: _Results) -> None:
    width = max(map(len, results))
    for name, values in results.items():
        ratios = [
            f"{key.removesuffix('_ratio')} {value:.2f}x"
            for key, value in values.items()
            if key.endswith("_ratio")
        ]
        print(name.ljust(width), *ratios, sep="  ")


if __name__ == "__main__":
    run_command(main)
