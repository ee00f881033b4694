"""Measure codecs, whether they are given as DAC checkpoints or as decoded audio.

`run.evaluate` scores the systems and compares them, and `analysis.analyze` measures their
frequency order. A *system* is a codec under evaluation, and a *reference* is an original
recording. A *tier* is one bitrate of a system: tier n of a model is the decode of its first n
groups of codebooks. An *estimate* is a decode that another program wrote to a file.
"""
