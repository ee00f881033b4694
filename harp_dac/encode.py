"""`python -m harp_dac.encode`: turn audio into small files, or into arrays of tokens."""

from harp_dac.config.arguments import Parser, add_coding, add_columns
from harp_dac.support.errors import run_command


def main(argv: list[str]) -> None:
    """Encode the audio that the command-line arguments `argv` name."""
    parser = Parser.of_command(__doc__)
    add_coding(parser, "audio")
    add_columns(parser)
    add = parser.add_argument
    add(
        "--format",
        choices=["packed", "npy"],
        default="packed",
        help="What to write for each input. packed is a .hdac file at the nominal bitrate, and npy "
        "is an array [channels, codebooks, frames]. Default: packed.",
    )
    add(
        "--keep_level",
        action="store_true",
        help="Encode the audio at its own level. By default a recording is first brought to -16 "
        "LUFS, and decoding undoes that.",
    )
    add(
        "--mono",
        action="store_true",
        help="Mix each recording's channels into one first. By default each is encoded alone.",
    )
    args = parser.parse_args(argv)

    from harp_dac.coding.corpus.jobs import encode_corpus

    encode_corpus(args)


if __name__ == "__main__":
    run_command(main)
