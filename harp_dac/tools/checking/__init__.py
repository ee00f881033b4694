"""The checks of `harp_dac.check`, which tell whether a training run can work.

Each check returns its finding as a line of text, or raises a `UserError` that gives the remedy.
"""
