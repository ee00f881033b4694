"""Whether an MP3 is one plain stream, and how long. libsndfile guesses that from its start."""

from harp_dac.data.span import Span

_GAPLESS_ENCODERS = (b"LAME", b"Lavf", b"Lavc")
# For MPEG-1, and for the later versions.
_KBPS = {
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}


def true_length(span: Span, stated: int, rate: int) -> int | None:
    """In samples, if a reader that believes in `stated` of them gets them all."""
    start = 0
    if (tag := span.read(0, 10)).startswith(b"ID3"):
        start = 10 + sum(byte << 7 * place for place, byte in enumerate(reversed(tag[6:])))
    size = span.size - start - 128 * (span.read(max(span.size - 128, 0), 3) == b"TAG")
    frame = span.read(start, 192).ljust(192)
    if (at := max(frame.find(b"Xing", 0, 42), frame.find(b"Info", 0, 42))) >= 0:
        # An encoder's summary, which must be of this very stream.
        is_whole = frame[at + 7] == 15 and int.from_bytes(frame[at + 12 : at + 16]) == size
        return stated if is_whole and frame[at + 120 : at + 124] in _GAPLESS_ENCODERS else None
    counted = None if b"VBRI" in frame else _count(span.read(start, size), rate)
    return counted if counted and counted <= stated else None


def _count(data: bytes, rate: int) -> int | None:
    """If `data` is nothing but whole frames of one kind."""
    is_first_version = rate >= 32000
    samples, kbps = 1152 if is_first_version else 576, _KBPS[is_first_version]
    at = frames = 0
    while at + 4 <= len(data):
        third = data[at + 2]
        is_alike = data[at : at + 2] == data[:2] and third & 12 == data[2] & 12
        if not (is_alike and kbps[third >> 4] and (data[at + 3] >= 192) == (data[3] >= 192)):
            return None
        at += 125 * samples * kbps[third >> 4] // rate + (third >> 1 & 1)
        frames += 1
    return frames * samples if at == len(data) else None
