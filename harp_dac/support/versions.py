"""The software versions that a run or a result records."""

import platform

__version__ = "0.1.0"

_LIBRARIES = """torch torchaudio descript-audio-codec descript-audiotools argbind tensorboard
soundfile av numpy""".split()


def versions() -> dict[str, str]:
    """Return the versions of harp-dac, Python and the main libraries, by name."""
    from importlib import metadata  # It is slow to import, and `--help` loads this module.

    own = {"harp-dac": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _LIBRARIES}
