"""One interface to every residual codec, with a subclass for each family.

`base.BaseCodec` is the interface, and `detection.codec_of` puts a model behind it.
"""
