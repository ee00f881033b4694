"""Decoding one file. Start at `decoding.open_audio`, which gives a `base.AudioFile`.

`sndfile` and `ffmpeg` are the two decoders. `shards` and `byte_range` let them read a file within a
tar archive. `streams` and `loudness` process a long file in blocks.
"""
