"""This package initialises a stock DAC so that it works as a transform codec before any training.

The paper does not do this. `start` is the entry point. `init: transform` uses `layers`, `fit` and
`fill`, and `init: filterbank` uses `_filterbank`, `_envelope` and `_stages`.
"""
