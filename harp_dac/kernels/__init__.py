"""Faster and smaller forms of DAC's layers, which compute the same results.

Training and validation use `training`, and coding uses `inference`. Both build on `snake` and
`stock`. `precision` chooses the number format, and `spectrograms` speeds up DAC's mel loss.
"""
