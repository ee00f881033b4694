"""Change a trained DAC's shape and keep what it has learned. Each result is a stock DAC.

`job.reshape` is the command `convert reshape`. The other modules make one kind of change each.
"""
