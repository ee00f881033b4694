"""Whether an MP3 is one plain stream, and how long. libsndfile guesses that from its start."""

from harp_dac.data.span import Span

_DECODER_DELAY = 529  # samples of silence, which FFmpeg keeps if no encoder says otherwise
_GAPLESS_ENCODERS = (b"LAME", b"Lavf", b"Lavc")
# For MPEG-1, and for the later versions.
_KBPS = {
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}


def true_length(span: Span, stated: int, rate: int) -> tuple[int, int] | None:
    """Its samples, and how many silent ones libsndfile drops at the start; or None if
    libsndfile, which believes in `stated` samples, would not get them all."""
    start = 0
    if (tag := span.read(0, 10)).startswith(b"ID3"):
        start = 10 + sum(byte << 7 * place for place, byte in enumerate(reversed(tag[6:])))
    size = span.size - start - 128 * (span.read(max(span.size - 128, 0), 3) == b"TAG")
    data, samples = span.read(start, size), 1152 if rate >= 32000 else 576
    frames, first = _count(data, rate, samples), data[:192].ljust(192)
    if not frames or b"VBRI" in first:
        return None
    if (at := max(first.find(b"Xing", 0, 42), first.find(b"Info", 0, 42))) < 0:
        return (frames * samples, 0) if frames * samples <= stated else None
    # The first frame is an encoder's summary.
    flags, encoder = first[at + 7], first[at + 120 : at + 124]
    if flags == 15 and encoder in _GAPLESS_ENCODERS:
        return (stated, 0) if int.from_bytes(first[at + 8 : at + 12]) == frames - 1 else None
    says_no_more = flags in (7, 15) and not any(
        first[at + 116 : at + 122] if flags == 7 else encoder
    )
    length = (frames - 1) * samples
    return (length, _DECODER_DELAY) if says_no_more and length <= stated + _DECODER_DELAY else None


def _count(data: bytes, rate: int, samples: int) -> int | None:
    """The frames, if `data` is nothing but whole ones of one kind."""
    kbps = _KBPS[rate >= 32000]
    at = frames = 0
    while at + 4 <= len(data):
        third = data[at + 2]
        is_alike = data[at : at + 2] == data[:2] and third & 12 == data[2] & 12
        if not (is_alike and kbps[third >> 4] and (data[at + 3] >= 192) == (data[3] >= 192)):
            return None
        at += 125 * samples * kbps[third >> 4] // rate + (third >> 1 & 1)
        frames += 1
    return frames if at == len(data) else None
