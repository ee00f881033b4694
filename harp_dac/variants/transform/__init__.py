"""`init: transform`: weights with which a stock DAC is a transform codec. Not in the paper."""
