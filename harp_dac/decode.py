"""`python -m harp_dac.decode`: turn packed files or arrays of tokens back into audio."""

from harp_dac.config.arguments import Parser, add_coding
from harp_dac.support.errors import run_command


def main(argv: list[str]) -> None:
    """Decode the tokens that the command-line arguments `argv` name."""
    parser = Parser.of_command(__doc__)
    add_coding(parser, ".hdac or .npy tokens")
    args = parser.parse_args(argv)

    from harp_dac.coding.corpus.jobs import decode_corpus

    decode_corpus(args)


if __name__ == "__main__":
    run_command(main)
