"""Decoding one file. Start at `decoding.open_audio`, which gives a `base.AudioFile`.

`streams` and `loudness` process a long file in blocks.
"""
