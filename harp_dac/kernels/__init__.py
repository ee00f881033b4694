"""Faster and smaller forms of DAC's layers, which compute the same results.

Training and validation use `training`, and coding uses `inference`. Both use `snake`, and the
modules that lie here.
"""
