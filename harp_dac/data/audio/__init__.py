"""Decoding one file. Start at `decoding.open_audio`, which gives a `base.AudioFile`.

`sndfile` and `ffmpeg` are the two decoders. Through `byte_range` they read a file within a tar
archive (`shards`) or a table (`parquet`). `containers` keeps them from playing such a
thing whole, and `left_out` counts what is not read. `streams` and `loudness` work in blocks.
"""
