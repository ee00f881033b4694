"""Ways to set a stock DAC's weights so that it works as a transform codec before any training.

The paper does not do this. `start` is the entry point. `init: transform` uses `transform`, `fit`
and `fill`, and `init: filterbank` uses `filterbank`, `envelope` and `stages`.
"""
